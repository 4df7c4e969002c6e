package wire

import (
	"iter"
	"slices"
)

// DO is the "DNSSEC OK" bit of EDNS.Flags (RFC 3225).
const DO = 1 << 15

// Codes of the EDNS options that have one meaning everywhere.
const (
	OptionCookie    = 10 // RFC 7873
	OptionKeepalive = 11 // RFC 7828
	OptionPadding   = 12 // RFC 7830
	OptionChain     = 13 // RFC 7901
	OptionError     = 15 // RFC 8914
)

// Sizes of the fixed parts of an OPT record and of one option.
const (
	OPTSize    = 11
	OptionSize = 4
)

// EDNS is the content of a message's OPT record (RFC 6891).
type EDNS struct {
	Present bool
	Version uint8
	Size    uint16
	Flags   uint16
	Options Options
}

// DO reports whether the sender wants DNSSEC records.
func (e *EDNS) DO() bool { return e.Flags&DO != 0 }

// Len returns the size of the OPT record, which is 0 if there is none.
func (e *EDNS) Len() int {
	if !e.Present {
		return 0
	}
	return OPTSize + len(e.Options)
}

// Append appends the OPT record, with the upper bits of rcode, to dst.
func (e *EDNS) Append(dst []byte, rcode int) []byte {
	dst = append(dst, 0, 0, 41, byte(e.Size>>8), byte(e.Size), byte(rcode>>4), e.Version)
	return append(put16(put16(dst, e.Flags), uint16(len(e.Options))), e.Options...)
}

// Options are EDNS options in wire form.
type Options []byte

// Add appends one option.
func (o Options) Add(code uint16, data []byte) Options {
	return append(put16(put16(o, code), uint16(len(data))), data...)
}

// AddError appends an Extended DNS Error (RFC 8914).
func (o Options) AddError(code uint16, text string) Options {
	return append(put16(put16(put16(o, OptionError), uint16(2+len(text))), code), text...)
}

// Pad appends the padding option that brings a message to a multiple of block
// (RFC 8467 §4.1), or as near as limit allows. size is the message's size with
// the options so far.
func (o Options) Pad(size, block, limit int) Options {
	size += OptionSize
	if size > limit {
		return o
	}
	n := min((block-size%block)%block, limit-size)
	o = slices.Grow(put16(put16(o, OptionPadding), uint16(n)), n)
	clear(o[len(o) : len(o)+n])
	return o[:len(o)+n]
}

// All yields the code and data of each option.
func (o Options) All() iter.Seq2[uint16, []byte] {
	return func(yield func(uint16, []byte) bool) {
		for rest := o; len(rest) >= OptionSize; {
			end := OptionSize + int(get16(rest[2:]))
			if end > len(rest) || !yield(get16(rest), rest[OptionSize:end:end]) {
				return
			}
			rest = rest[end:]
		}
	}
}

// Find returns the data of the first option with the code, and how many have it.
func (o Options) Find(code uint16) (data []byte, count int) {
	for c, d := range o.All() {
		if c == code {
			if count++; count == 1 {
				data = d
			}
		}
	}
	return data, count
}

// ExtendedError returns the first Extended DNS Error. Its text is whatever the
// peer sent.
func (o Options) ExtendedError() (code uint16, text []byte, ok bool) {
	data, _ := o.Find(OptionError)
	if len(data) < 2 {
		return 0, nil, false
	}
	return get16(data), data[2:], true
}

func (o Options) wellFormed() bool {
	size := 0
	for _, data := range o.All() {
		size += OptionSize + len(data)
	}
	return size == len(o)
}
