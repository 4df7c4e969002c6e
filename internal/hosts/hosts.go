// Package hosts reads hosts files into a table that is compact enough for block
// lists of hundreds of thousands of names.
package hosts

import (
	"bytes"
	"encoding/binary"
	"hash/maphash"
	"net/netip"
	"slices"
	"strings"

	"mqproxy/internal/wire"
)

const (
	// MaxFileSize admits a block list of about a million names.
	MaxFileSize = 32 << 20
	// maxAddrs, per name, keeps its AAAA records within a 1232-byte reply.
	maxAddrs = 32
	// maxNames, per address, keeps a block list that points every name at
	// 127.0.0.1 from being stored twice.
	maxNames = 16
	// maxSkipped line numbers are enough to find what is wrong with a file.
	maxSkipped = 10

	maxLabel = 63 // RFC 1035 §2.3.4
	setSize  = 4  // the bytes of an entry's index into Table.sets
)

// A Table holds the entries of hosts files. It never changes, so it is safe for
// concurrent use. A nil Table is empty.
type Table struct {
	// entries holds, for each name, an index into sets and then the name.
	// Unlike a map's keys, it costs no header per name and no work to the
	// garbage collector.
	entries []byte
	// slots is a hash table with linear probing. A slot holds the offset of a
	// name in entries, or 0 if it is free. At least half of them are free.
	slots []uint32
	seed  maphash.Seed
	count int

	sets    [][]netip.Addr
	reverse map[netip.Addr][]wire.Name
	skipped []int
}

// Parse reads lines of an address and its names. A name on several lines has
// all their addresses.
func Parse(text string) *Table {
	t := &Table{slots: make([]uint32, 16), seed: maphash.MakeSeed(), reverse: map[netip.Addr][]wire.Name{}}
	b := builder{t, map[[2]netip.Addr]uint32{}}
	number := 0
	for line := range strings.Lines(text) {
		number++
		if !b.addLine(line) && len(t.skipped) < maxSkipped {
			t.skipped = append(t.skipped, number)
		}
	}
	t.entries = bytes.Clone(t.entries) // drops the spare capacity
	return t
}

// A builder fills a Table.
type builder struct {
	*Table
	// shared finds the sets of one or two addresses, which names share: a block
	// list gives all of its names 0.0.0.0, or that and ::.
	shared map[[2]netip.Addr]uint32
}

// addLine reports whether it understood all of the line.
func (b builder) addLine(line string) bool {
	if i := strings.IndexAny(line, "#;"); i >= 0 {
		line = line[:i]
	}
	var (
		addr      netip.Addr
		buf       [wire.MaxName]byte
		good, bad int
	)
	for field := range strings.FieldsSeq(line) {
		if !addr.IsValid() {
			parsed, err := netip.ParseAddr(field)
			if err != nil {
				return false
			}
			addr = parsed.WithZone("") // a record cannot carry one
		} else if name, ok := appendName(buf[:0], field); ok {
			b.add(name, addr)
			good++
		} else {
			bad++
		}
	}
	return !addr.IsValid() || good > 0 && bad == 0
}

// appendName appends a host name in lower-case wire form.
func appendName(dst wire.Name, text string) (wire.Name, bool) {
	text = strings.ToLower(strings.TrimSuffix(text, "."))
	if len(text)+2 > wire.MaxName {
		return nil, false
	}
	for label := range strings.SplitSeq(text, ".") {
		if label == "" || len(label) > maxLabel || strings.ContainsFunc(label, notInHostName) {
			return nil, false
		}
		dst = append(append(dst, byte(len(label))), label...)
	}
	return append(dst, 0), true
}

func notInHostName(r rune) bool {
	return (r < 'a' || r > 'z') && (r < '0' || r > '9') && r != '-' && r != '_'
}

func (b builder) add(name wire.Name, addr netip.Addr) {
	if offset := *b.slot(name); offset == 0 {
		b.insert(name, b.setOf(addr))
	} else if !b.extend(offset, addr) {
		return
	}
	if names := b.reverse[addr]; !addr.IsUnspecified() && len(names) < maxNames {
		b.reverse[addr] = append(names, bytes.Clone(name))
	}
}

// setOf returns the index of a set of up to three addresses. One of three is
// always new, so that it can grow in place.
func (b builder) setOf(addrs ...netip.Addr) uint32 {
	var key [2]netip.Addr
	isShared := copy(key[:], addrs) == len(addrs)
	if set, ok := b.shared[key]; ok && isShared {
		return set
	}
	set := uint32(len(b.sets))
	b.sets = append(b.sets, slices.Clone(addrs))
	if isShared {
		b.shared[key] = set
	}
	return set
}

// extend gives the name at offset another address, unless it has it or is full.
func (b builder) extend(offset uint32, addr netip.Addr) bool {
	set := b.setAt(offset)
	switch addrs := b.sets[set]; {
	case len(addrs) == maxAddrs || slices.Contains(addrs, addr):
		return false
	case len(addrs) > 2:
		b.sets[set] = append(addrs, addr)
	default:
		binary.LittleEndian.PutUint32(b.entries[offset-setSize:], b.setOf(append(slices.Clip(addrs), addr)...))
	}
	return true
}

func (t *Table) insert(name wire.Name, set uint32) {
	t.entries = binary.LittleEndian.AppendUint32(t.entries, set)
	*t.slot(name) = uint32(len(t.entries))
	t.entries = append(t.entries, name...)
	if t.count++; t.count*2 <= len(t.slots) {
		return
	}
	old := t.slots
	t.slots = make([]uint32, 2*len(old))
	for _, offset := range old {
		if offset != 0 {
			name, _, _ := wire.CutName(t.entries[offset:])
			*t.slot(name) = offset
		}
	}
}

// slot returns the slot that holds name, or the free one that would.
func (t *Table) slot(name wire.Name) *uint32 {
	mask := uint64(len(t.slots) - 1)
	for i := maphash.Bytes(t.seed, name); ; i++ {
		// No name in wire form is a prefix of another.
		if slot := &t.slots[i&mask]; *slot == 0 || bytes.HasPrefix(t.entries[*slot:], name) {
			return slot
		}
	}
}

func (t *Table) setAt(offset uint32) uint32 {
	return binary.LittleEndian.Uint32(t.entries[offset-setSize:])
}

// Lookup returns the addresses of name, which must be in lower case, in the
// order of the file. It does not allocate; the caller must not change addrs.
func (t *Table) Lookup(name wire.Name) (addrs []netip.Addr, found bool) {
	if t == nil {
		return nil, false
	}
	offset := *t.slot(name)
	if offset == 0 {
		return nil, false
	}
	return t.sets[t.setAt(offset)], true
}

// Names returns the first names of addr, the canonical one first. The
// unspecified addresses, which block names, have none. The caller must not
// change the result.
func (t *Table) Names(addr netip.Addr) []wire.Name {
	if t == nil {
		return nil
	}
	return t.reverse[addr]
}

// Skipped returns the numbers of the first lines that were not understood,
// wholly or in part.
func (t *Table) Skipped() []int {
	if t == nil {
		return nil
	}
	return t.skipped
}
