package listen

import (
	"sync"

	"mqproxy/internal/wire"
)

// maxPooledBuffer keeps the rare large reply from pinning its buffer.
const maxPooledBuffer = 32 << 10

// A bufferPool lends buffers for replies, so that an idle connection has none.
type bufferPool struct{ pool sync.Pool }

type buffer struct{ data []byte }

func (p *bufferPool) get() *buffer {
	if b, ok := p.pool.Get().(*buffer); ok {
		return b
	}
	return &buffer{make([]byte, 0, wire.UDPSize)}
}

func (p *bufferPool) put(b *buffer) {
	if cap(b.data) <= maxPooledBuffer {
		b.data = b.data[:0]
		p.pool.Put(b)
	}
}

// exchange answers a query for a transport with a goroutine per request. It
// calls send with the framed reply, which is empty for silence, and counts the
// reply against the seat until send returns. If the connection ends first, send
// is not called.
//
// A cancelled request is waited for like any other, so that it keeps its place
// among the client's streams for as long as it costs work.
func (s *Server) exchange(seat *seat, query []byte, from Client, send func(frame []byte)) {
	seat.update(1, 0)
	framed, ready := s.buffers.get(), make(chan struct{})
	s.ask(query, from, func(reply []byte) {
		if len(reply) > 0 && !seat.hasLeft() {
			framed.data = wire.AppendFrame(framed.data, reply)
		}
		seat.update(-1, len(framed.data))
		close(ready)
	})
	select {
	case <-seat.gone:
		return
	case <-ready:
	}
	send(framed.data)
	seat.update(0, -len(framed.data))
	s.buffers.put(framed)
}

// ask calls respond with the cached reply, or leaves that to the handler.
func (s *Server) ask(query []byte, from Client, respond func(reply []byte)) {
	scratch := s.buffers.get()
	defer s.buffers.put(scratch)
	if reply, ok := s.options.Handler.Cached(scratch.data, query, from); ok {
		respond(reply)
	} else {
		s.options.Handler.Serve(query, from, respond)
	}
}
