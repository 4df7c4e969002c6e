package wire

import (
	"encoding/binary"
	"errors"

	"github.com/miekg/dns"
)

// maxExpanded bounds the memory that compression pointers can make one message take.
const maxExpanded = 512 << 10

// The ways in which a message is malformed.
var (
	ErrShort     = errors.New("the message ends too early")
	ErrName      = errors.New("a name is malformed")
	ErrQuestions = errors.New("more than one question")
	ErrOPT       = errors.New("the OPT record is malformed, misplaced or repeated")
	ErrExpansion = errors.New("compression expands the message past the limit")
)

// Unpack reads msg into m, which then points into msg. After an error m holds
// whatever came before the fault: enough to address a FORMERR.
func (m *Message) Unpack(msg []byte) error {
	off, err := m.unpackQuestions(msg)
	if err != nil {
		return err
	}
	if m.Answer, off, err = m.readSection(m.Answer, msg, off, 6); err != nil {
		return err
	}
	if m.Authority, off, err = m.readSection(m.Authority, msg, off, 8); err != nil {
		return err
	}
	if m.Additional, _, err = m.readSection(m.Additional, msg, off, 10); err != nil {
		return err
	}
	if get16(msg[4:]) > 1 {
		return ErrQuestions
	}
	return nil
}

// UnpackHead is Unpack for the header and the first question alone.
func (m *Message) UnpackHead(msg []byte) error {
	_, err := m.unpackQuestions(msg)
	return err
}

func (m *Message) unpackQuestions(msg []byte) (off int, err error) {
	m.Reset()
	if len(msg) < HeaderSize {
		return 0, ErrShort
	}
	bits := get16(msg[2:])
	m.ID, m.Flags, m.Opcode, m.Rcode = get16(msg), Flags(bits)&allFlags, int(bits>>11&15), int(bits&15)
	off = HeaderSize
	for i := range get16(msg[4:]) {
		var name Name
		if name, off, err = m.readName(msg, off); err != nil {
			return 0, err
		}
		if off += 4; off > len(msg) {
			return 0, ErrShort
		}
		if i == 0 {
			m.Question = Question{name, get16(msg[off-4:]), get16(msg[off-2:])}
		}
	}
	return off, nil
}

// readSection reads the section whose count stands at offset countAt.
func (m *Message) readSection(records []Record, msg []byte, off, countAt int) ([]Record, int, error) {
	for range get16(msg[countAt:]) {
		r, next, err := m.readRecord(msg, off)
		if err != nil {
			return records, 0, err
		}
		off = next
		if r.Type != dns.TypeOPT {
			records = append(records, r)
			continue
		}
		repeated := m.EDNS.Present
		m.EDNS = EDNS{Present: true, Version: uint8(r.TTL >> 16), Size: r.Class, Flags: uint16(r.TTL)}
		if repeated || countAt != 10 || !r.Name.IsRoot() || !Options(r.Data).wellFormed() {
			return records, 0, ErrOPT // RFC 6891 §6.1.1
		}
		m.EDNS.Options = r.Data
		m.Rcode |= int(r.TTL>>24) << 4
	}
	return records, off, nil
}

func (m *Message) readRecord(msg []byte, off int) (r Record, next int, err error) {
	if r.Name, off, err = m.readName(msg, off); err != nil {
		return r, 0, err
	}
	if off+10 > len(msg) {
		return r, 0, ErrShort
	}
	r.Type, r.Class, r.TTL = get16(msg[off:]), get16(msg[off+2:]), binary.BigEndian.Uint32(msg[off+4:])
	next = off + 10 + int(get16(msg[off+8:]))
	if next > len(msg) {
		return r, 0, ErrShort
	}
	r.Data, err = m.readData(r.Type, msg[:next:next], off+10)
	return r, next, err
}

// readData returns the RDATA that runs from off to the end of msg.
func (m *Message) readData(rrtype uint16, msg []byte, off int) (data []byte, err error) {
	skip, count, _ := nameLayout(rrtype, msg[off:])
	if count == 0 || off == len(msg) { // UPDATE has records without data
		return msg[off:], nil
	}
	if off+skip > len(msg) {
		return nil, ErrShort
	}
	start := len(m.expanded)
	m.expanded = append(m.expanded, msg[off:off+skip]...)
	off += skip
	for range count {
		if off, err = m.expandName(msg, off); err != nil {
			return nil, err
		}
	}
	m.expanded = append(m.expanded, msg[off:]...)
	if len(m.expanded)-start > MaxSize {
		return nil, ErrExpansion
	}
	return m.expanded[start:len(m.expanded):len(m.expanded)], nil
}

// readName copies nothing for a name that stands in one piece, here or behind
// a single pointer.
func (m *Message) readName(msg []byte, off int) (Name, int, error) {
	if name, _, ok := CutName(msg[off:]); ok {
		return name, off + len(name), nil
	}
	if to, ok := pointer(msg, off, off); ok {
		if name, _, ok := CutName(msg[to:]); ok {
			return name, off + 2, nil
		}
	}
	start := len(m.expanded)
	next, err := m.expandName(msg, off)
	return m.expanded[start:len(m.expanded):len(m.expanded)], next, err
}

// expandName appends the name at off to m.expanded and returns the offset after it.
func (m *Message) expandName(msg []byte, off int) (next int, err error) {
	if len(m.expanded) > maxExpanded {
		return 0, ErrExpansion
	}
	start, piece := len(m.expanded), off
	for range MaxName { // a name has at most 128 labels, each behind a pointer
		if off >= len(msg) {
			return 0, ErrShort
		}
		if to, ok := pointer(msg, off, piece); ok {
			if next == 0 {
				next = off + 2
			}
			off, piece = to, to
			continue
		}
		size := 1 + int(msg[off])
		if size > 64 || off+size > len(msg) || len(m.expanded)-start+size > MaxName {
			break
		}
		m.expanded = append(m.expanded, msg[off:off+size]...)
		if off += size; size == 1 {
			if next == 0 {
				next = off
			}
			return next, nil
		}
	}
	return 0, ErrName
}

// pointer reads a compression pointer at off. It must lead to a name before
// limit (RFC 1035 §4.1.4), which rules out loops.
func pointer(msg []byte, off, limit int) (to int, ok bool) {
	if off+2 > len(msg) || msg[off] < 0xC0 {
		return 0, false
	}
	to = int(get16(msg[off:]) & 0x3FFF)
	return to, to >= HeaderSize && to < limit
}
