package upstream

import (
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/miekg/dns"

	"mqproxy/internal/wire"
)

const (
	idSize       = 2
	paddingBlock = 128 // RFC 8467 §4.1

	// maxEditable leaves room for padding within the largest message.
	maxEditable = wire.MaxSize - wire.OptionSize - paddingBlock
)

// A Call is a query in flight. The zero value is a call that has ended.
type Call struct{ call *call }

// Cancel gives the call up. An outcome that is already on its way may still
// reach the Receiver. Cancelling a call that has ended does nothing.
func (c Call) Cancel() {
	if c.call == nil {
		return
	}
	c.call.u.mu.Lock()
	c.call.withdraw()
	c.call.u.unlock()
}

// OnStream reports whether the call is pending on a transport that repairs
// losses itself, as a call over UDP is after a truncated reply.
func (c Call) OnStream() bool {
	if c.call == nil {
		return false
	}
	c.call.u.mu.Lock()
	defer c.call.u.unlock()
	return c.call.request != nil
}

// A call is pending for as long as a socket or a request holds it. Whoever
// takes it from the last of them decides its outcome.
type call struct {
	u        *Upstream
	receiver Receiver
	query    []byte        // as given
	question wire.Question // points into query
	hasOPT   bool
	optAt    int // offset of an OPT record that may be extended or left out, else 0

	// Guarded by u.mu.
	socket     *socket
	request    *request
	spare      []byte // room for the first encoding
	form       form
	simplified bool  // the server rejected an earlier form
	sentCookie bool  // in the datagram on socket
	badCookie  bool  // the server has answered BADCOOKIE once
	moves      uint8 // from one of the host's addresses to the next
}

func newCall(u *Upstream, query []byte, r Receiver) (*call, error) {
	size := len(query)
	if size < idSize || size > wire.MaxSize {
		return nil, fmt.Errorf("a query of %d bytes cannot be sent", size)
	}
	room := wire.OptionSize + maxCookieSize
	if u.encrypted {
		room = wire.OptionSize + paddingBlock
	}
	buf := append(make([]byte, 0, 2*size+room), query...)
	c := &call{u: u, receiver: r, query: buf[:size:size], spare: buf[size:]}

	var m wire.Message
	if err := m.Unpack(c.query); err != nil && !u.verbatim {
		return nil, fmt.Errorf("the query is malformed: %w", err)
	}
	if _, count := m.EDNS.Options.Find(wire.OptionKeepalive); count > 0 && u.quic && !u.verbatim {
		return nil, errors.New("DoQ forbids the edns-tcp-keepalive option (RFC 9250 §5.5.2)")
	}
	c.question, c.hasOPT = m.Question, m.EDNS.Present
	if !u.verbatim && editable(&m, size) {
		c.optAt = size - m.EDNS.Len()
	}
	return c, nil
}

// editable reports whether a query of the given size is a question and an OPT
// record and nothing else, such as a signature that an edit would break, and
// whether its sender leaves cookies and padding to us.
func editable(m *wire.Message, size int) bool {
	for code := range m.EDNS.Options.All() {
		if code == wire.OptionCookie || code == wire.OptionPadding {
			return false
		}
	}
	const typeAndClass = 4
	return m.EDNS.Present && m.EDNS.Version == 0 && m.Opcode == dns.OpcodeQuery && size <= maxEditable &&
		size == wire.HeaderSize+len(m.Question.Name)+typeAndClass+m.EDNS.Len()
}

// extensible reports whether a cookie or padding may be added.
func (c *call) extensible() bool { return c.optAt != 0 && c.form == extended }

// hasOptions reports whether an editable query has options of the caller's own.
func (c *call) hasOptions() bool { return len(c.query) > c.optAt+wire.OPTSize }

func (c *call) fitsDatagram() bool { return len(c.query) <= wire.UDPSize || c.u.verbatim }

// encode returns the query in its present form, with the cookie, if any, or
// with padding. The result is never written to again, so it may be read without
// the lock.
func (c *call) encode(id uint16, cookie []byte, pad bool) []byte {
	msg := append(c.spare, c.query...)
	c.spare = nil
	binary.BigEndian.PutUint16(msg, id)
	switch {
	case c.form == withoutOPT:
		const arcountAt = 10
		binary.BigEndian.PutUint16(msg[arcountAt:], 0)
		return msg[:c.optAt]
	case cookie != nil:
		msg = wire.Options(msg).Add(wire.OptionCookie, cookie)
	case pad:
		msg = wire.Options(msg).Pad(len(msg), paddingBlock, wire.MaxSize)
	default:
		return msg
	}
	optionsAt := c.optAt + wire.OPTSize
	binary.BigEndian.PutUint16(msg[optionsAt-2:], uint16(len(msg)-optionsAt))
	return msg
}

// answeredBy reports whether a message with the right ID is a reply to c
// (RFC 5452 §9.1). It leaves the header and question in m.
func (c *call) answeredBy(reply []byte, m *wire.Message) bool {
	err := m.UnpackHead(reply)
	if c.u.verbatim {
		return len(reply) >= wire.HeaderSize &&
			(c.question.Name == nil || m.Question.Name == nil || c.question.Equal(m.Question))
	}
	if err != nil || !m.Flags.Has(wire.QR) || m.Opcode != opcode(c.query) {
		return false
	}
	const qdcountAt = 4
	if m.Question.Name == nil && c.question.Name != nil {
		// A server that cannot parse OPT may not repeat the question (RFC 6891 §7).
		return rejects(m.Rcode) && c.hasOPT && c.form != withoutOPT
	}
	return binary.BigEndian.Uint16(reply[qdcountAt:]) <= 1 && c.question.Equal(m.Question)
}

func opcode(msg []byte) int { return int(msg[2] >> 3 & 15) }

// withdraw takes c from whatever holds it.
func (c *call) withdraw() {
	if c.socket != nil {
		c.socket.remove(c)
	}
	if c.request != nil {
		c.u.streams.remove(c.request)
	}
}

// fail ends a call that has just lost a holder, unless it has another.
func (c *call) fail(err error) {
	if c.socket == nil && c.request == nil {
		c.u.afterUnlock(func() { c.receiver.Receive(nil, err) })
	}
}

// deliver hands over the reply to a withdrawn call. The lock is not held.
func (c *call) deliver(reply []byte) {
	copy(reply, c.query[:idSize])
	c.receiver.Receive(reply, nil)
}
