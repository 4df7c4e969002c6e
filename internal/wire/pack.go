package wire

import (
	"bytes"
	"encoding/binary"
)

// Pack returns m in wire form.
func (m *Message) Pack() []byte { return m.Append(make([]byte, 0, 256)) }

// Append appends m in wire form to dst, compressing names. It changes nothing
// in m and applies no size limit.
func (m *Message) Append(dst []byte) []byte {
	p := packer{base: len(dst)}
	questions, additional := 0, len(m.Additional)
	if m.Question.Name != nil {
		questions = 1
	}
	if m.EDNS.Present {
		additional++
	}
	dst = put16(put16(dst, m.ID), uint16(m.Flags)|uint16(m.Opcode)<<11|uint16(m.Rcode&15))
	for _, count := range [...]int{questions, len(m.Answer), len(m.Authority), additional} {
		dst = put16(dst, uint16(count))
	}
	if questions > 0 {
		dst = put16(put16(p.name(dst, m.Question.Name), m.Question.Type), m.Question.Class)
	}
	for _, section := range [...][]Record{m.Answer, m.Authority, m.Additional} {
		for i := range section {
			dst = p.record(dst, &section[i])
		}
	}
	if m.EDNS.Present {
		dst = m.EDNS.Append(dst, m.Rcode)
	}
	return dst
}

// A packer remembers where the first names of a message stand.
type packer struct {
	base  int // where the message starts in the buffer
	count int
	names [128]struct{ off, size uint16 }
}

func (p *packer) record(dst []byte, r *Record) []byte {
	dst = put16(put16(p.name(dst, r.Name), r.Type), r.Class)
	dst = put16(binary.BigEndian.AppendUint32(dst, r.TTL), 0)
	start, rest := len(dst), r.Data
	if skip, count, compress := nameLayout(r.Type, rest); compress && skip <= len(rest) {
		dst, rest = append(dst, rest[:skip]...), rest[skip:]
		for range count {
			if name, after, ok := CutName(rest); ok {
				dst, rest = p.name(dst, name), after
			}
		}
	}
	dst = append(dst, rest...)
	binary.BigEndian.PutUint16(dst[start-2:], uint16(len(dst)-start))
	return dst
}

// name compresses only against the same spelling, so that letter case survives.
func (p *packer) name(dst []byte, name Name) []byte {
	known := p.names[:p.count]
	for ; !name.IsRoot(); name = name.Parent() {
		for _, seen := range known {
			if int(seen.size) == len(name) && standsAt(dst[p.base:], int(seen.off), name) {
				return put16(dst, 0xC000|seen.off)
			}
		}
		if off := len(dst) - p.base; off < 0x4000 && p.count < len(p.names) {
			p.names[p.count].off, p.names[p.count].size = uint16(off), uint16(len(name))
			p.count++
		}
		dst = append(dst, name[:1+int(name[0])]...)
	}
	return append(dst, 0)
}

func standsAt(msg []byte, off int, name Name) bool {
	for !bytes.HasPrefix(msg[off:], name) {
		if msg[off] >= 0xC0 {
			off = int(get16(msg[off:]) & 0x3FFF)
			continue
		}
		label := name[:1+int(name[0])]
		if !bytes.HasPrefix(msg[off:], label) {
			return false
		}
		off, name = off+len(label), name[len(label):]
	}
	return true
}

// Age rewrites in place the TTLs of a message that Append made without an OPT
// record: each loses seconds, and none ends below floor.
func Age(msg []byte, seconds, floor uint32) {
	off := skipName(msg, HeaderSize) + 4
	for off < len(msg) {
		off = skipName(msg, off) + 4
		ttl := binary.BigEndian.Uint32(msg[off:])
		binary.BigEndian.PutUint32(msg[off:], max(ttl-min(ttl, seconds), floor))
		off += 6 + int(get16(msg[off+4:]))
	}
}

func skipName(msg []byte, off int) int {
	for msg[off] != 0 {
		if msg[off] >= 0xC0 {
			return off + 2
		}
		off += 1 + int(msg[off])
	}
	return off + 1
}
