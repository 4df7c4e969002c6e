package listen

import (
	"bytes"
	"fmt"
	"net/netip"
	"runtime"
	"sync"
	"testing"
	"unsafe"

	"golang.org/x/sys/unix"

	"mqproxy/internal/address"
)

// fixedHandler answers without allocating: a hit from Cached, the rest from Serve.
type fixedHandler struct{ reply []byte }

func (h fixedHandler) Cached(dst, query []byte, _ Client) ([]byte, bool) {
	return append(dst, h.reply...), kind(query) == hit
}

func (h fixedHandler) Serve(_ []byte, _ Client, respond func([]byte)) { respond(h.reply) }

func TestUDPAllocations(t *testing.T) {
	for _, host := range []string{"127.0.0.1", "0.0.0.0"} {
		r := newRig(t)
		r.options.Handler = fixedHandler{[]byte("reply")}
		conn, buf := r.dial("udp", "", at("127.0.0.1", r.open("udp://"+host+":0").Address())), make([]byte, 512)
		for qtype, want := range map[uint16]float64{hit: 0, miss: 1} {
			q := query(qtype, "example")
			if got := testing.AllocsPerRun(200, func() { burst(t, conn, q, buf, 1) }); got != want {
				t.Errorf("%s, type %d: %v allocations, want %v", host, qtype, got, want)
			}
		}
	}
}

// meetingHandler holds up the first hit until another goroutine brings one.
type meetingHandler struct {
	handler
	first sync.Mutex
	met   func()
	done  chan struct{}
}

func (h *meetingHandler) Cached([]byte, []byte, Client) ([]byte, bool) {
	if h.first.TryLock() {
		<-h.done
	} else {
		h.met()
	}
	return nil, true
}

func TestUDPBacklogIsSharedAmongWorkers(t *testing.T) {
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(2))
	r := newRig(t)
	e := r.newEndpoint(endpointKey{})
	h := &meetingHandler{done: make(chan struct{})}
	h.met = sync.OnceFunc(func() { close(h.done) })
	r.options.Handler = h
	socket := must(source{network: address.UDP, local: netip.MustParseAddrPort("127.0.0.1:0")}.listenUDP())
	defer socket.Close()
	conn := r.dial("udp", "", must(address.Parse(socket.LocalAddr().String())))
	for range 2 * batchSize {
		must(conn.Write(query(hit, "example")))
	}
	// The buffer stands in for a helper that is already asleep.
	s := &batchSocket{endpoint: e, backlog: make(chan struct{}, 1)}
	_ = withDescriptor(socket, func(fd int) error { s.fd = uintptr(fd); return nil })
	helper, leader := background(s.help), background(func() { s.drain(s.newBatch()) })
	receive(t, leader)
	e.stop()
	<-helper
}

func TestAQueryFromBeforeActivationIsAnsweredFromTheAddressAsked(t *testing.T) {
	r := newRig(t)
	a := address.Address{Host: "127.0.0.2"}
	socket := must(source{network: address.UDP, local: netip.MustParseAddrPort("0.0.0.0:0")}.listenUDP())
	file := must(socket.File())
	defer file.Close()
	socket.Close()
	r.options.Inherited = append(r.options.Inherited, file)
	a.Port = addrPort(socket.LocalAddr()).Port()
	conn, q := r.dial("udp", "127.0.0.1", a), query(hit, "example")
	must(conn.Write(q))
	r.open(fmt.Sprint("udp://0.0.0.0:", a.Port))
	if reply, err := readDatagram(conn); err != nil || !bytes.Equal(reply, answer(nil, q)) {
		t.Errorf("reply %x, error %v", reply, err)
	}
}

func TestOnlyALinkLocalSourceKeepsItsInterface(t *testing.T) {
	for text, index := range map[string]uint32{"fe80::1": 7, "2001:db8::1": 0} {
		ip := netip.MustParseAddr(text).As16()
		var p peer
		p.setSource(append(unix.UnixRights(0), unix.PktInfo6(&unix.Inet6Pktinfo{Addr: ip, Ifindex: 7})...))
		m := p.message(nil)
		got, want := unsafe.Slice(m.Control, m.Controllen), unix.PktInfo6(&unix.Inet6Pktinfo{Addr: ip, Ifindex: index})
		if !bytes.Equal(got, want[:unix.CmsgLen(unix.SizeofInet6Pktinfo)]) {
			t.Errorf("%s: control message %x, want %x", text, got, want)
		}
	}
}
