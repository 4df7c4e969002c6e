package upstream

import (
	"context"
	"encoding/binary"
	"errors"
	"net/netip"
	"slices"
	"sync"
	"time"

	"mqproxy/internal/wire"
)

// maxStreams bounds the goroutines of a DoQ or DoH connection, one for each open
// stream. Servers commonly allow 100 to 250.
const maxStreams = 512

var errMismatch = errors.New("the reply does not match the query")

// A connection is what a transport adds to a link.
type connection interface {
	// serve sends the requests from l.next and passes replies to l. It returns
	// when l.ctx ends, which it brings about through l.end if the connection fails.
	serve(l *link)

	// signsOfLife is a count that rises when the peer is heard from other than by
	// a reply. It is 0 until the peer's part of the handshake arrives.
	signsOfLife() uint64

	close()
}

// A link is one connection in the service of streams.
type link struct {
	s         *streams
	conn      connection
	addr      netip.AddrPort
	handshake time.Duration

	ctx  context.Context
	end  context.CancelCauseFunc
	wake chan struct{} // the queue has grown

	// Guarded by u.mu.
	queue     []*request
	abandoned map[uint16]bool // IDs of ended requests that the server may yet answer
	answered  bool
	watch
}

func (l *link) start(now time.Time) {
	l.ctx, l.end = context.WithCancelCause(l.s.u.ctx)
	l.wake = make(chan struct{}, 1)
	l.abandoned = map[uint16]bool{}
	l.watch = watch{used: now, timer: time.AfterFunc(l.s.idle, l.check)}
}

// run is the link's goroutine.
func (l *link) run() {
	l.s.u.goroutines.Go(func() { l.conn.serve(l) })
	<-l.ctx.Done()
	l.s.lost(l, context.Cause(l.ctx))
	l.conn.close()
}

func (l *link) close() {
	l.timer.Stop()
	l.end(nil)
}

func (l *link) enqueue(r *request, now time.Time) {
	if len(l.queue) >= 2*maxRequests { // cancelled ones pile up behind a stalled write
		l.prune()
	}
	l.queue = append(l.queue, r)
	if !r.overdue {
		l.startWaiting(now)
	}
	select {
	case l.wake <- struct{}{}:
	default:
	}
}

// abandon keeps id out of use until its reply comes (RFC 7766 §6.2.1).
func (l *link) abandon(id uint16) {
	if len(l.abandoned) == maxRequests { // by now, most of these will never be answered
		clear(l.abandoned)
	}
	l.abandoned[id] = true
}

func (l *link) prune() {
	l.queue = slices.DeleteFunc(l.queue, func(r *request) bool { return !r.pending() })
}

// next waits for requests to send. It takes back the previous batch, and reports
// false when the link has ended.
func (l *link) next(previous []*request) ([]*request, bool) {
	clear(previous)
	select {
	case <-l.wake:
	case <-l.ctx.Done():
		return nil, false
	}
	l.s.u.mu.Lock()
	defer l.s.u.unlock()
	l.prune()
	batch := l.queue
	l.queue = previous[:0]
	return batch, true
}

// serveEach is serve for the transports that give each request a stream.
func (l *link) serveEach(exchange func(*link, *request)) {
	var running sync.WaitGroup
	defer running.Wait()
	slots := make(chan struct{}, maxStreams)
	for batch, ok := l.next(nil); ok; batch, ok = l.next(batch) {
		for _, r := range batch {
			select {
			case slots <- struct{}{}:
			case <-l.ctx.Done():
				return
			}
			running.Go(func() {
				exchange(l, r)
				<-slots
			})
		}
	}
}

// receive handles a message from the peer, with m as scratch space. r is the
// request on whose stream it came, or nil if only the ID can tell.
func (l *link) receive(r *request, reply []byte, m *wire.Message) {
	s := l.s
	s.u.mu.Lock()
	if r == nil && len(reply) >= idSize {
		r = s.requests[binary.BigEndian.Uint16(reply)]
	}
	if r != nil && !r.pending() {
		r = nil
	}
	l.review(r)
	final := false
	switch {
	case r == nil:
	case r.call.answeredBy(reply, m) && [idSize]byte(reply) == [idSize]byte(r.msg):
		l.answered, s.failure, s.retryAt = true, nil, time.Time{}
		final = s.settle(r, m)
	case s.zeroID:
		s.fail(r, errMismatch)
	}
	if len(reply) >= idSize {
		delete(l.abandoned, binary.BigEndian.Uint16(reply))
	}
	l.heard(time.Now())
	s.u.unlock()
	if final {
		r.call.deliver(reply)
	}
}

// refuse fails a request whose stream has failed, while the connection lives.
func (l *link) refuse(r *request, err error) {
	l.s.u.mu.Lock()
	defer l.s.u.unlock()
	if r.pending() && l.s.link == l {
		l.s.fail(r, explain(err))
		l.heard(time.Now())
	}
}

// endSoon ends the link with err, unless a better cause turns up in a moment.
func (l *link) endSoon(err error) {
	select {
	case <-time.After(goodbyeTimeout):
		l.end(err)
	case <-l.ctx.Done():
	}
}
