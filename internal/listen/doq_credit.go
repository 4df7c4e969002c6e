package listen

import (
	"sync"

	"github.com/quic-go/quic-go"
)

// maxSpent is a small part of the streams that a client may have open.
const maxSpent = crowdedStreams / 4

// spentStreams are answered, and their credit waits to travel with the next
// reply. By itself it would cost each query a packet and an acknowledgement.
type spentStreams struct {
	mu      sync.Mutex
	streams []*quic.Stream
}

func (s *spentStreams) add(stream *quic.Stream) {
	s.mu.Lock()
	s.streams = append(s.streams, stream)
	full := len(s.streams) >= maxSpent
	s.mu.Unlock()
	if full {
		s.release()
	}
}

func (s *spentStreams) release() {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, stream := range s.streams {
		stream.ReleaseStreamCredit()
	}
	clear(s.streams)
	s.streams = s.streams[:0]
}
