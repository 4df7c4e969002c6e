package listen

import (
	"encoding/binary"
	"net"
	"net/netip"
	"runtime"
	"sync"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"

	"mqproxy/internal/mmsg"
	"mqproxy/internal/wire"
)

const (
	batchSize   = 32  // datagrams per system call; a worker's buffers take 90 KiB
	maxWorkers  = 4   // more would only contend for the socket's queue
	yieldEvery  = 16  // full batches in a row, a few milliseconds of work
	controlSize = 128 // packet information, and what else an inherited socket reports
)

// A batchSocket serves UDP with recvmmsg and sendmmsg.
//
// One worker waits for the socket in the runtime's poller. The others sleep
// until a full batch shows that there is more work than one core takes. They
// use the descriptor directly, since package net admits one reader at a time.
type batchSocket struct {
	*endpoint
	wildcard   bool
	backlog    chan struct{} // wakes a sleeping worker
	unanswered *unanswered
	outbox     outbox

	closing sync.RWMutex // keeps a late reply off a descriptor that has been reused
	closed  bool
	fd      uintptr
}

func (e *endpoint) prepareUDP(socket *net.UDPConn) (serve func(), err error) {
	raw, err := socket.SyscallConn()
	if err != nil {
		return nil, err
	}
	host := e.key.local.Addr()
	s := &batchSocket{endpoint: e, wildcard: host.IsUnspecified(), backlog: make(chan struct{}), unanswered: newUnanswered()}
	s.outbox.filled = make(chan struct{}, 1)
	err = withDescriptor(socket, func(fd int) error {
		s.fd = uintptr(fd)
		switch {
		case !s.wildcard:
			return nil
		case host.Is4():
			return unix.SetsockoptInt(fd, unix.IPPROTO_IP, unix.IP_PKTINFO, 1)
		default: // covers IPv4 on a dual-stack socket, as mapped addresses
			return unix.SetsockoptInt(fd, unix.IPPROTO_IPV6, unix.IPV6_RECVPKTINFO, 1)
		}
	})
	return func() { s.serve(socket, raw) }, err
}

func (s *batchSocket) serve(socket *net.UDPConn, raw syscall.RawConn) {
	defer s.interruptOnStop(socket)()
	var poster, helpers sync.WaitGroup
	answered := make(chan struct{})
	poster.Go(func() { s.post(answered) })
	for range min(runtime.GOMAXPROCS(0), maxWorkers) - 1 {
		helpers.Go(s.help)
	}
	// The poller is edge-triggered and forgets an edge only when Read begins.
	// Within this one Read, then, a short batch is reason enough to wait: no
	// call has to fail with EAGAIN first.
	b := s.newBatch()
	_ = raw.Read(func(uintptr) bool { // fails when the endpoint stops
		s.drain(b)
		return false
	})
	helpers.Wait()
	s.unanswered.wait(s.aborted)
	close(answered)
	poster.Wait()

	s.closing.Lock()
	defer s.closing.Unlock()
	s.closed = true
	socket.Close()
}

func (s *batchSocket) help() {
	var b *batch // a quiet proxy never pays for it
	for {
		select {
		case <-s.stopping.Done():
			return
		case <-s.backlog:
		}
		if b == nil {
			b = s.newBatch()
		}
		s.drain(b)
	}
}

// drain answers queries until the socket has none left.
func (s *batchSocket) drain(b *batch) {
	for round := 1; ; round++ {
		n, errno := mmsg.Receive(s.fd, b.in[:])
		if errno == unix.EAGAIN {
			return
		}
		if n == batchSize {
			signal(s.backlog)
		}
		s.answer(b, n)
		if errno == 0 && n < batchSize || s.stopping.Err() != nil {
			return
		}
		if round%yieldEvery == 0 {
			yield()
		}
	}
}

// yield keeps a flood from starving the other sockets on a single core. Only a
// system call that is not raw wakes the runtime's monitor, which polls them.
func yield() {
	_, _, _ = syscall.Syscall(unix.SYS_GETPID, 0, 0, 0)
	runtime.Gosched()
}

// answer handles the first n datagrams of b, and readies them for reuse.
func (s *batchSocket) answer(b *batch, n int) {
	hits := 0
	for i := range n {
		in, slot := &b.in[i], &b.slots[i]
		slot.peer.nameSize = in.Namelen
		if s.wildcard {
			slot.peer.setSource(slot.control[:in.Controllen])
			in.SetControllen(controlSize)
		}
		in.Namelen = unix.SizeofSockaddrInet6

		// A longer query arrives cut short, and the handler finds it malformed.
		query, from := slot.query[:in.Size], Client{Addr: slot.peer.addr()}
		if reply, ok := s.options.Handler.Cached(slot.reply[:0], query, from); !ok {
			s.forward(query, from, slot.peer)
		} else if len(reply) > 0 {
			slot.replyVec = mmsg.Vector(reply)
			b.out[hits] = slot.peer.message(&slot.replyVec)
			hits++
		}
	}
	s.send(b.out[:hits])
}

// forward hands a miss to the handler. The closure is its only allocation.
func (s *batchSocket) forward(query []byte, from Client, to peer) {
	s.unanswered.add()
	s.options.Handler.Serve(query, from, func(reply []byte) { s.respond(to, reply) })
}

// send drops each reply that the kernel refuses, be it for lack of a route or
// of buffer space, and goes on with the next.
func (s *batchSocket) send(replies []mmsg.Header) {
	for len(replies) > 0 {
		n, _ := mmsg.Send(s.fd, replies)
		replies = replies[max(n, 1):]
	}
}

// A batch is the memory of one worker.
type batch struct {
	in, out [batchSize]mmsg.Header
	slots   [batchSize]struct {
		queryVec, replyVec unix.Iovec
		peer               peer
		control            [controlSize]byte
		query, reply       [wire.UDPSize]byte
	}
}

func (s *batchSocket) newBatch() *batch {
	b := new(batch)
	for i := range b.slots {
		in, slot := &b.in[i], &b.slots[i]
		slot.queryVec = mmsg.Vector(slot.query[:])
		in.Name, in.Namelen = &slot.peer.name[0], unix.SizeofSockaddrInet6
		in.Iov, in.Iovlen = &slot.queryVec, 1
		if s.wildcard {
			in.Control = &slot.control[0]
			in.SetControllen(controlSize)
		}
	}
	return b
}

// A peer is the way back to a client, in the kernel's own form.
type peer struct {
	name     [unix.SizeofSockaddrInet6]byte // sockaddr_in or sockaddr_in6, with its zone
	nameSize uint32
	source   struct { // the control message that picks the reply's source, if Len is not 0
		unix.Cmsghdr
		info [unix.SizeofInet6Pktinfo]byte
	}
}

func (p *peer) addr() netip.Addr {
	if binary.NativeEndian.Uint16(p.name[:]) == unix.AF_INET {
		return netip.AddrFrom4([4]byte(p.name[4:]))
	}
	return netip.AddrFrom16([16]byte(p.name[8:])).Unmap()
}

func (p *peer) message(data *unix.Iovec) (m mmsg.Header) {
	m.Name, m.Namelen, m.Iov, m.Iovlen = &p.name[0], p.nameSize, data, 1
	if p.source.Len != 0 {
		m.Control, m.Controllen = (*byte)(unsafe.Pointer(&p.source)), p.source.Len
	}
	return m
}

// setSource makes the reply leave from the address that a query's control
// messages name. Routing picks the interface, unless the address is link-local.
func (p *peer) setSource(control []byte) {
	p.source.Len = 0
	for len(control) >= unix.SizeofCmsghdr {
		header, data, rest, err := unix.ParseOneSocketControlMessage(control)
		if err != nil {
			return
		}
		info := p.source.info[:]
		switch {
		case header.Level == unix.IPPROTO_IP && header.Type == unix.IP_PKTINFO && len(data) == unix.SizeofInet4Pktinfo:
			p.source.Cmsghdr = header
			copy(info, data) // interface, local address, destination
			clear(info[:4])
			if [4]byte(info[4:]) == [4]byte{} { // queued before the option was set
				copy(info[4:8], data[8:])
			}
		case header.Level == unix.IPPROTO_IPV6 && header.Type == unix.IPV6_PKTINFO && len(data) == unix.SizeofInet6Pktinfo:
			p.source.Cmsghdr = header
			copy(info, data) // destination, interface
			if !netip.AddrFrom16([16]byte(info)).IsLinkLocalUnicast() {
				clear(info[16:])
			}
		}
		control = rest
	}
}
