package proxy

import (
	"mqproxy/internal/wire"
	"mqproxy/upstream"
)

// maxPooledBuffer keeps one large answer from enlarging the pool for good.
const maxPooledBuffer = 8 << 10

// A scratch is the working memory for one event: a query, a reply or a timer.
// Code that holds a flight's lock records here what it wants done, and release
// does it without the lock, because sending and responding may call back in.
type scratch struct {
	message, part wire.Message
	buf           []byte // backs the answers and queries below, so it only grows

	sends      []outgoing
	cancels    []upstream.Call
	deliveries []delivery
}

type outgoing struct {
	attempt *attempt
	query   []byte
}

type delivery struct {
	to     waiter
	qtype  uint16
	answer answer
}

// A waiter wants the answers for some types of one name. deliver is called once
// for each type, must not block, and must not keep the answer's bytes.
type waiter interface {
	deliver(qtype uint16, a answer)
}

func (p *Proxy) getScratch() *scratch { return p.scratch.Get().(*scratch) }

// pack returns m in wire form, valid until release.
func (s *scratch) pack(m *wire.Message) []byte {
	start := len(s.buf)
	s.buf = m.Append(s.buf)
	return s.buf[start:len(s.buf):len(s.buf)]
}

func (s *scratch) size(m *wire.Message) int {
	size := len(s.pack(m))
	s.buf = s.buf[:len(s.buf)-size]
	return size
}

func (s *scratch) packFailure(about subject, qtype uint16, f *failure) answer {
	m := wire.Message{Rcode: f.rcode, Question: wire.Question{Name: about.name, Type: qtype, Class: about.class}}
	return answer{s.pack(&m), f.note, fromFailure}
}

func (s *scratch) deliver(to waiter, qtype uint16, a answer) {
	s.deliveries = append(s.deliveries, delivery{to, qtype, a})
}

// release does what was recorded and gives s back.
func (p *Proxy) release(s *scratch) {
	for _, d := range s.deliveries {
		d.to.deliver(d.qtype, d.answer)
	}
	for _, out := range s.sends {
		out.attempt.transmit(out.query)
	}
	for _, call := range s.cancels {
		call.Cancel()
	}
	if cap(s.buf) > maxPooledBuffer {
		return
	}
	clear(s.deliveries)
	clear(s.sends)
	clear(s.cancels)
	s.buf, s.deliveries, s.sends, s.cancels = s.buf[:0], s.deliveries[:0], s.sends[:0], s.cancels[:0]
	p.scratch.Put(s)
}
