package listen

import (
	"sync"

	"golang.org/x/sys/unix"

	"mqproxy/internal/mmsg"
	"mqproxy/internal/wire"
)

// An outbox gathers the replies to misses, which come from many goroutines, so
// that those of one moment leave in one system call. Nobody waits for its lock:
// a reply that cannot join at once leaves alone.
type outbox struct {
	filled chan struct{} // holds a token while count is not 0

	mu      sync.Mutex
	count   int
	headers [batchSize]mmsg.Header
	slots   [batchSize]struct {
		to     peer
		vector unix.Iovec
		reply  [wire.UDPSize]byte
	}
}

// respond sends the reply to a miss.
func (s *batchSocket) respond(to peer, reply []byte) {
	if len(reply) == 0 {
		s.unanswered.done()
	} else if !s.enqueue(to, reply) {
		vector := mmsg.Vector(reply)
		s.sendLate([]mmsg.Header{to.message(&vector)})
	}
}

func (s *batchSocket) enqueue(to peer, reply []byte) bool {
	o := &s.outbox
	if len(reply) > wire.UDPSize || !o.mu.TryLock() {
		return false
	}
	defer o.mu.Unlock()
	slot := &o.slots[o.count]
	slot.to, slot.vector = to, mmsg.Vector(append(slot.reply[:0], reply...))
	o.headers[o.count] = slot.to.message(&slot.vector)
	switch o.count++; o.count {
	case 1:
		signal(o.filled)
	case batchSize:
		s.flush()
	}
	return true
}

// flush empties the outbox, whose lock the caller holds.
func (s *batchSocket) flush() {
	s.sendLate(s.outbox.headers[:s.outbox.count])
	s.outbox.count = 0
}

// post is the outbox's goroutine.
func (s *batchSocket) post(stop <-chan struct{}) {
	for {
		select {
		case <-stop:
			return
		case <-s.outbox.filled:
		}
		s.outbox.mu.Lock()
		s.flush()
		s.outbox.mu.Unlock()
	}
}

// sendLate sends replies that may have outlived the socket.
func (s *batchSocket) sendLate(replies []mmsg.Header) {
	s.closing.RLock()
	if !s.closed {
		s.send(replies)
	}
	s.closing.RUnlock()
	for range replies {
		s.unanswered.done()
	}
}
