package upstream

import (
	"context"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"mqproxy/internal/wire"
)

const (
	// maxRequests bounds the calls that wait for a connection or on one. It keeps
	// the 16-bit IDs sparse.
	maxRequests = 8192

	// maxResends is how often a query follows a connection that the peer closed.
	// The query may be what makes it close.
	maxResends = 2

	// backoff is how long calls fail at once after a failed connection. It does
	// not grow, so that a server that is back is soon used again.
	backoff = 250 * time.Millisecond

	// redialDelay is how long a dial may hang before a new query starts another
	// beside it, since the network may be back.
	redialDelay = time.Second
)

// A connector opens a connection of one transport.
type connector func(context.Context, netip.AddrPort) (connection, error)

// streams keeps one warm connection for TCP, DoT, DoQ or DoH, and sees the
// pending requests across its replacements. All is guarded by u.mu.
type streams struct {
	u       *Upstream
	connect connector
	zeroID  bool          // the transport pairs replies with queries, and the ID is 0
	idle    time.Duration // after which an unused link is closed

	requests map[uint16]*request // each is on link, if there is one
	overdue  int                 // how many of them have outlasted a silent link
	link     *link
	dialing  *dialing
	patience patience

	failure error // of the last connection, until one brings a reply
	retryAt time.Time
}

// A request is one form of a call's query. It keeps its ID on every link, so
// the first reply ends it, wherever that arrives.
type request struct {
	call   *call
	id     uint16
	msg    []byte
	padded bool

	resends int
	overdue bool
	ctx     context.Context // with zeroID: ends with the request
	cancel  context.CancelFunc
}

func (r *request) pending() bool { return r.call.request == r }

// dialing stands for the dials that compete to make the next link.
type dialing struct {
	ctx     context.Context
	cancel  context.CancelFunc
	count   int
	started time.Time // of the newest
}

// add sends c, unless it is here already.
func (s *streams) add(c *call) {
	now := time.Now()
	switch {
	case c.request != nil:
		return
	case len(s.requests) == maxRequests:
		c.fail(ErrBusy)
		return
	case s.link == nil && now.Before(s.retryAt):
		c.fail(s.failure)
		return
	}
	r := &request{call: c, id: randomID(), padded: s.u.encrypted && c.extensible()}
	for s.requests[r.id] != nil || s.link != nil && s.link.abandoned[r.id] {
		r.id = randomID()
	}
	if s.zeroID {
		r.msg = c.encode(0, nil, r.padded) // RFC 9250 §4.2.1, RFC 8484 §4.1
		r.ctx, r.cancel = context.WithCancel(context.Background())
	} else {
		r.msg = c.encode(r.id, nil, r.padded)
	}
	s.requests[r.id], c.request = r, r
	if s.link != nil {
		s.link.enqueue(r, now)
	}
	if s.link == nil || s.dialing != nil {
		s.dial()
	}
}

func (s *streams) remove(r *request) {
	delete(s.requests, r.id)
	r.call.request = nil
	if r.overdue {
		s.overdue--
	}
	if s.zeroID {
		r.cancel()
	} else if s.link != nil {
		s.link.abandon(r.id)
	}
	if s.link != nil && !s.expecting() {
		s.link.stopWaiting()
	}
}

// expecting reports whether a reply is due. One that a replacement has not
// brought either is no longer held against a connection.
func (s *streams) expecting() bool { return len(s.requests) > s.overdue }

func (s *streams) fail(r *request, err error) {
	s.remove(r)
	r.call.fail(err)
}

// settle acts on a reply that matches r, and reports whether it ends the call.
func (s *streams) settle(r *request, m *wire.Message) bool {
	c := r.call
	c.withdraw()
	if c.simplify(m.Rcode, r.padded, s.u.tolerance.padding) {
		s.add(c)
		return false
	}
	if r.padded && !rejects(m.Rcode) {
		s.u.tolerance.padding = true
	}
	return true
}

// dial starts a dial, unless a recent one is under way.
func (s *streams) dial() {
	if s.dialing == nil {
		s.dialing = &dialing{}
		s.dialing.ctx, s.dialing.cancel = context.WithCancel(s.u.ctx)
	} else if time.Since(s.dialing.started) < max(redialDelay, s.patience.base()) {
		return
	}
	d := s.dialing
	if d.count++; d.count > 1 {
		s.u.host.expire() // the server may have moved
	}
	d.started = time.Now()
	number := d.count
	s.u.goroutines.Go(func() {
		l, err := s.open(d.ctx)
		if s.dialed(d, number, l, err) {
			l.run()
		} else if err == nil {
			l.conn.close()
		}
	})
}

// open connects to the host. It runs without the lock.
func (s *streams) open(ctx context.Context) (*link, error) {
	ctx, cancel := context.WithTimeout(ctx, dialTimeout)
	defer cancel()
	host := s.u.host
	addrs, err := host.addresses(ctx, true)
	if err != nil {
		return nil, err
	}
	l, err := s.race(ctx, addrs)
	if err != nil && ctx.Err() == nil { // the server may have moved
		host.expire()
		fresh, _ := host.addresses(ctx, true)
		if slices.ContainsFunc(fresh, func(addr netip.AddrPort) bool { return !slices.Contains(addrs, addr) }) {
			l, err = s.race(ctx, fresh)
		}
	}
	if err != nil {
		return nil, explain(fmt.Errorf("connecting: %w", err))
	}
	host.worked(l.addr)
	return l, nil
}

func (s *streams) race(ctx context.Context, addrs []netip.AddrPort) (*link, error) {
	return race(ctx, addrs, func(ctx context.Context, addr netip.AddrPort) (*link, error) {
		start := time.Now()
		conn, err := s.connect(ctx, addr)
		return &link{s: s, conn: conn, addr: addr, handshake: time.Since(start)}, err
	}, func(l *link) { l.conn.close() })
}

// dialed takes the result of d's dial of the given number, and reports whether
// l is the new link.
func (s *streams) dialed(d *dialing, number int, l *link, err error) bool {
	s.u.mu.Lock()
	defer s.u.unlock()
	if s.dialing != d || err != nil && number < d.count {
		return false
	}
	s.stopDialing()
	if err == nil {
		s.adopt(l)
		return true
	}
	s.u.host.expire()
	if s.link == nil { // else the silent link is still the best hope
		s.backOff(err)
		s.failAll(err)
	}
	return false
}

// adopt makes l the link, and sends every pending request on it.
func (s *streams) adopt(l *link) {
	if s.link != nil {
		s.link.linger()
		for _, r := range s.requests {
			r.overdue = true
		}
		s.overdue = len(s.requests)
	}
	if l.conn.signsOfLife() > 0 {
		s.patience.handshake = l.handshake
	}
	now := time.Now()
	s.link, s.retryAt = l, time.Time{}
	l.start(now)
	for _, r := range s.requests {
		l.enqueue(r, now)
	}
}

// lost handles the end of a link.
func (s *streams) lost(l *link, err error) {
	s.u.mu.Lock()
	defer s.u.unlock()
	l.close()
	if s.link != l {
		return
	}
	s.link = nil
	if !l.answered {
		s.u.host.failed(l.addr)
	}
	err = explain(fmt.Errorf("the connection ended before the reply: %w", err))
	exhausted, stillDown := false, !l.answered && s.failure != nil
	for _, r := range s.requests {
		if r.resends++; r.resends > maxResends || stillDown {
			exhausted = true
			s.fail(r, err)
		}
	}
	if exhausted && !l.answered {
		s.backOff(err) // a server that accepts and hangs up is as good as down
	}
	if len(s.requests) > 0 {
		s.dial()
	}
}

func (s *streams) backOff(err error) { s.failure, s.retryAt = err, time.Now().Add(backoff) }

func (s *streams) failAll(err error) {
	for _, r := range s.requests {
		s.fail(r, err)
	}
}

func (s *streams) stopDialing() {
	if s.dialing != nil {
		s.dialing.cancel()
		s.dialing = nil
	}
}

func (s *streams) reset() {
	s.stopDialing()
	if s.link != nil {
		s.link.close()
	}
	s.link, s.failure, s.retryAt, s.patience.strikes = nil, nil, time.Time{}, 0
	if len(s.requests) > 0 {
		s.dial()
	}
}

func (s *streams) close() {
	s.failAll(ErrClosed)
	s.reset()
}
