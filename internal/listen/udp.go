package listen

import (
	"context"
	"net"
	"sync/atomic"
	"time"
)

// unanswered counts the queries of a UDP socket that the handler holds.
type unanswered struct {
	count atomic.Int32 // falls to -1 once wait has begun and all are answered
	none  chan struct{}
}

func newUnanswered() *unanswered { return &unanswered{none: make(chan struct{})} }

func (u *unanswered) add() { u.count.Add(1) }

func (u *unanswered) done() {
	if u.count.Add(-1) < 0 {
		close(u.none)
	}
}

// wait returns when all are answered or ctx ends. No add may follow it.
func (u *unanswered) wait(ctx context.Context) {
	u.done()
	select {
	case <-u.none:
	case <-ctx.Done():
	}
}

// interruptOnStop ends reads on socket when e stops, and leaves it open for replies.
func (e *endpoint) interruptOnStop(socket net.Conn) (cancel func() bool) {
	return context.AfterFunc(e.stopping, func() { _ = socket.SetReadDeadline(time.Unix(1, 0)) })
}
