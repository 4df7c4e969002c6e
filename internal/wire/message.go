// Package wire reads and writes DNS messages without interpreting their data.
//
// A forwarder has to pass on records that it does not understand, or that a
// strict parser dislikes (RFC 3597), and it should not allocate for each one.
// So RDATA stays opaque here, except that compressed names in it are expanded,
// and an unpacked message points into the bytes that it came from. Presentation
// format and type names are left to github.com/miekg/dns.
package wire

import (
	"bytes"
	"encoding/binary"
	"slices"

	"github.com/miekg/dns"
)

// Sizes from the standards.
const (
	HeaderSize = 12
	MinUDPSize = 512   // RFC 1035 §4.2.1
	UDPSize    = 1232  // fits the smallest IPv6 packet unfragmented (RFC 9715)
	MaxSize    = 65535 // RFC 1035 §4.2.2
)

// Flags are the one-bit fields of the header, in their wire positions.
type Flags uint16

// The header flags.
const (
	QR Flags = 1 << 15
	AA Flags = 1 << 10
	TC Flags = 1 << 9
	RD Flags = 1 << 8
	RA Flags = 1 << 7
	AD Flags = 1 << 5
	CD Flags = 1 << 4

	allFlags = QR | AA | TC | RD | RA | AD | CD
)

// Has reports whether any of the given flags is set.
func (f Flags) Has(flags Flags) bool { return f&flags != 0 }

// A Question is what a message asks. Name is nil if it asks nothing.
type Question struct {
	Name        Name
	Type, Class uint16
}

// Equal reports whether q and other ask the same thing.
func (q Question) Equal(other Question) bool {
	return q.Type == other.Type && q.Class == other.Class && q.Name.Equal(other.Name)
}

// A Message is a DNS message with at most one question.
// The zero value is ready for Unpack, which reuses its storage.
type Message struct {
	ID       uint16
	Flags    Flags
	Opcode   int
	Rcode    int // with the upper bits from the OPT record
	Question Question

	Answer     []Record
	Authority  []Record
	Additional []Record // without the OPT record
	EDNS       EDNS

	expanded []byte // names and RDATA that were compressed
}

// Reset empties m and keeps its storage.
func (m *Message) Reset() {
	*m = Message{Answer: m.Answer[:0], Authority: m.Authority[:0], Additional: m.Additional[:0], expanded: m.expanded[:0]}
}

// Clone returns a copy of m that shares no memory with it.
func (m *Message) Clone() *Message {
	c := *m
	c.Question.Name, c.EDNS.Options, c.expanded = bytes.Clone(m.Question.Name), bytes.Clone(m.EDNS.Options), nil
	c.Answer, c.Authority, c.Additional = CloneRecords(m.Answer), CloneRecords(m.Authority), CloneRecords(m.Additional)
	return &c
}

// CloneRecords returns a copy of records that shares no memory with them.
func CloneRecords(records []Record) []Record {
	records = slices.Clone(records)
	for i, r := range records {
		records[i].Name, records[i].Data = bytes.Clone(r.Name), bytes.Clone(r.Data)
	}
	return records
}

// Answered reports whether m says what the name holds, or that it does not
// exist, as opposed to reporting a failure. YXDOMAIN is the answer for a name
// that a DNAME makes too long (RFC 6672 §2.2).
func (m *Message) Answered() bool {
	return m.Rcode == dns.RcodeSuccess || m.Rcode == dns.RcodeNameError || m.Rcode == dns.RcodeYXDomain
}

// IsDataType reports whether t is a data RRTYPE, not a meta type, a QTYPE or a
// reserved value (RFC 6895 §3.1).
func IsDataType(t uint16) bool {
	return t != 0 && t != dns.TypeOPT && (t < 128 || t > 255) && (t < 0xF000 || t >= 0xFF00) && t != 0xFFFF
}

func get16(b []byte) uint16 { return binary.BigEndian.Uint16(b) }

func put16(b []byte, v uint16) []byte { return binary.BigEndian.AppendUint16(b, v) }
