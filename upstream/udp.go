package upstream

import (
	"context"
	"encoding/binary"
	"math/rand/v2"
	"net"
	"net/netip"
	"slices"
	"time"

	"github.com/miekg/dns"

	"mqproxy/internal/wire"
)

const (
	// A source port serves this many queries, for this long (RFC 5452 §9.2).
	socketQueries  = 32
	socketLifetime = 2 * time.Second

	// maxSockets leaves most of a router's 256 descriptors to others.
	maxSockets = 96
)

// datagrams spreads calls over short-lived UDP sockets. All is guarded by u.mu.
type datagrams struct {
	u       *Upstream
	sockets []*socket // oldest first
	current *socket   // takes new calls; the others only wait for replies
	cookies *cookies  // of the newest socket
	ports   ports

	// For a host with a name.
	server       netip.AddrPort // of the newest socket
	waitingSince time.Time      // the first query since the last reply
	moved        bool           // the addresses are in doubt, so a lookup is worth a wait
}

// A socket is one source port and the calls that were sent from it.
type socket struct {
	*datagrams
	abort context.CancelFunc // ends the dial
	timer *time.Timer

	// Set once, when the dial succeeds.
	conn    net.Conn
	outbox  chan []byte // has room for every query of the socket
	addr    netip.AddrPort
	cookies *cookies

	ids           [socketQueries]uint16
	calls         [socketQueries]*call
	used, pending int
	closed        bool
}

// add sends c from the current socket.
func (d *datagrams) add(c *call) {
	if d.u.host.named {
		d.leaveSilentServer()
	}
	if d.current == nil && !d.open() {
		c.fail(ErrBusy)
		return
	}
	s := d.current
	id := randomID()
	for slices.Contains(s.ids[:s.used], id) {
		id = randomID()
	}
	slot := s.used
	s.ids[slot], s.calls[slot], c.socket = id, c, s
	s.used++
	s.pending++
	if s.used == socketQueries {
		s.retire()
	}
	if s.conn != nil { // else it is sent when the dial ends
		s.send(slot)
	}
}

// randomID is unpredictable: the global generator is ChaCha8, keyed by the system.
func randomID() uint16 { return uint16(rand.Uint32()) }

// leaveSilentServer moves on to the host's next address when queries go unanswered.
func (d *datagrams) leaveSilentServer() {
	now := time.Now()
	if d.waitingSince.IsZero() {
		d.waitingSince = now
	}
	if now.Sub(d.waitingSince) < attemptDelay || !d.server.IsValid() {
		return
	}
	d.u.host.failed(d.server)
	d.server, d.waitingSince = netip.AddrPort{}, now
	if d.current != nil {
		d.current.retire()
	}
}

// open starts a new current socket, at the cost of the oldest if need be.
func (d *datagrams) open() bool {
	if len(d.sockets) == maxSockets {
		oldest := d.sockets[0]
		if oldest.conn == nil {
			return false
		}
		oldest.fail(ErrBusy)
	}
	ctx, abort := context.WithTimeout(d.u.ctx, dialTimeout)
	s := &socket{datagrams: d, abort: abort}
	s.timer = time.AfterFunc(socketLifetime, func() {
		d.u.mu.Lock()
		defer d.u.unlock()
		s.retire()
	})
	d.current, d.sockets = s, append(d.sockets, s)
	patient := d.moved
	d.u.goroutines.Go(func() { s.run(ctx, patient) })
	return true
}

func (d *datagrams) reset() {
	var calls []*call
	for len(d.sockets) > 0 {
		calls = append(calls, d.sockets[0].drain()...)
	}
	d.cookies, d.server, d.waitingSince, d.moved = nil, netip.AddrPort{}, time.Time{}, true
	for _, c := range calls {
		d.add(c)
	}
}

func (d *datagrams) close() {
	for len(d.sockets) > 0 {
		d.sockets[0].fail(ErrClosed)
	}
}

// run is the socket's goroutine: it dials and reads.
func (s *socket) run(ctx context.Context, patient bool) {
	addrs, err := s.u.host.addresses(ctx, patient)
	if err != nil {
		s.u.mu.Lock()
		defer s.u.unlock()
		s.fail(err)
		return
	}
	conn, err := s.u.dialer.dial(ctx, "udp", addrs[0])
	s.abort()
	if err == nil && s.start(conn, addrs[0]) {
		p := s.ports.open(conn)
		s.u.goroutines.Go(func() { s.write(p) })
		err = p.read(s.receive)
	}
	s.broke(addrs[0], err)
}

// start sends the waiting queries over conn, or reports that none is left.
func (s *socket) start(conn net.Conn, addr netip.AddrPort) bool {
	var local netip.Addr
	if a, ok := conn.LocalAddr().(*net.UDPAddr); ok {
		local = a.AddrPort().Addr()
	}
	d := s.datagrams
	s.u.mu.Lock()
	defer s.u.unlock()
	if s.closed {
		s.u.afterUnlock(func() { conn.Close() })
		return false
	}
	if d.cookies == nil || d.cookies.local != local || d.cookies.server != addr.Addr() {
		d.cookies = &cookies{local: local, server: addr.Addr()}
	}
	if d.server != addr {
		d.server, d.waitingSince = addr, time.Now()
	}
	d.moved = false
	s.conn, s.outbox, s.addr, s.cookies = conn, make(chan []byte, socketQueries), addr, d.cookies
	for slot, c := range s.calls[:s.used] {
		if c != nil {
			s.send(slot)
		}
	}
	return true
}

func (s *socket) send(slot int) {
	c := s.calls[slot]
	var cookie []byte
	if c.extensible() {
		cookie = s.cookies.next()
	}
	c.sentCookie = cookie != nil
	s.outbox <- c.encode(s.ids[slot], cookie, false)
}

// receive handles one datagram, with m as scratch space.
func (s *socket) receive(reply []byte, m *wire.Message) {
	if len(reply) < wire.HeaderSize {
		return
	}
	if len(reply) == readSize {
		reply[2] |= byte(wire.TC >> 8)
	}
	s.u.mu.Lock()
	var c *call
	if slot := slices.Index(s.ids[:s.used], binary.BigEndian.Uint16(reply)); slot >= 0 {
		c, s.waitingSince = s.calls[slot], time.Time{}
	}
	final := c != nil && c.answeredBy(reply, m) && s.settle(c, reply, m)
	s.u.unlock()
	if final {
		c.deliver(reply)
	}
}

// settle acts on a reply that matches c, and reports whether it ends the call.
func (s *socket) settle(c *call, reply []byte, m *wire.Message) bool {
	truncated := m.Flags.Has(wire.TC) && !s.u.verbatim
	verdict := cookieUnexpected
	if c.sentCookie {
		_ = m.Unpack(reply) // a fault before the OPT record leaves the cookie missing
		if option, count := m.EDNS.Options.Find(wire.OptionCookie); count > 0 || !truncated {
			verdict = s.cookies.check(option, count > 0)
		}
	}
	switch verdict {
	case cookieWrong:
		return false
	case cookieMissing:
		// A forgery, or a node without cookies. TCP or the true reply will tell.
		s.u.streams.add(c)
		return false
	}
	if s.addr != s.server {
		s.u.host.worked(s.addr)
	}
	badCookie := verdict == cookieGood && m.Rcode == dns.RcodeBadCookie
	c.withdraw()
	switch {
	case truncated, badCookie && c.badCookie: // RFC 7873 §5.3
		s.u.streams.add(c)
	case badCookie:
		c.badCookie = true
		s.add(c)
	case c.simplify(m.Rcode, c.sentCookie, s.cookies.known()):
		s.add(c)
	default:
		if (c.sentCookie || c.simplified) && !rejects(m.Rcode) {
			s.cookies.pause()
		}
		return true
	}
	return false
}

// broke handles an error on the socket, such as an ICMP "port unreachable". Its
// calls go to the host's next address, or fail.
func (s *socket) broke(addr netip.AddrPort, err error) {
	s.u.mu.Lock()
	defer s.u.unlock()
	if s.closed {
		return
	}
	s.u.host.failed(addr)
	s.moved = true
	for _, c := range s.drain() {
		if s.u.host.named && int(c.moves) < s.u.host.count() {
			c.moves++
			s.add(c)
		} else {
			c.fail(err)
		}
	}
}

func (s *socket) remove(c *call) {
	s.calls[slices.Index(s.calls[:], c)], c.socket = nil, nil
	s.pending--
	s.closeIfSpent()
}

// retire keeps new calls off the socket.
func (s *socket) retire() {
	if s.current == s {
		s.current = nil
	}
	s.timer.Stop()
	s.closeIfSpent()
}

// drain closes the socket and returns the calls that it held.
func (s *socket) drain() []*call {
	s.retire()
	var calls []*call
	for _, c := range s.calls {
		if c != nil {
			s.remove(c)
			calls = append(calls, c)
		}
	}
	return calls
}

func (s *socket) fail(err error) {
	for _, c := range s.drain() {
		c.fail(err)
	}
}

func (s *socket) closeIfSpent() {
	if s.closed || s.pending > 0 || s.current == s {
		return
	}
	s.closed = true
	s.sockets = slices.DeleteFunc(s.sockets, func(other *socket) bool { return other == s })
	if s.conn == nil {
		s.abort()
		return
	}
	s.u.goroutines.Go(func() { s.conn.Close() }) // it waits for the reader, which may be this goroutine
	close(s.outbox)
}
