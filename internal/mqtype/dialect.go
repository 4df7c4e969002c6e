// Package mqtype is the Multiple QTYPEs extension as pure functions: the option
// codec of RFC 10029 and of two earlier drafts, Merge for servers, and Split
// for clients.
package mqtype

import (
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/miekg/dns"

	"mqproxy/internal/wire"
)

// The option codes of RFC 10029 §5.
const (
	OptionQuery    = 20
	OptionResponse = 21
)

// The first byte of a bellis-06 option (§3.1 of that draft).
const (
	bellisResponse = 0x80 // QTD
	bellisCount    = 0x07 // QTCOUNT
)

type kind uint8

const (
	rfc10029 kind = iota
	draft06       // draft-ietf-dnssd-multi-qtypes-06
	bellis06      // draft-bellis-dnsext-multi-qtypes-06
)

// A Dialect is one way to put a list of types into EDNS.
// The zero value is RFC 10029.
type Dialect struct {
	kind            kind
	query, response uint16
}

// NewDialect returns the dialect "rfc10029" (also ""), "draft-06" or
// "bellis-06". The drafts have no assigned option codes: the first takes two,
// for query and response, and the second takes one.
func NewDialect(name string, codes []uint16) (Dialect, error) {
	for _, code := range codes {
		if code <= OptionResponse || code == 0xFFFF {
			return Dialect{}, fmt.Errorf("option code %d is assigned or reserved; use one from 65001 to 65534", code)
		}
	}
	switch strings.ToLower(name) {
	case "", "rfc10029":
		if len(codes) > 0 {
			return Dialect{}, errors.New("rfc10029 has fixed option codes; remove them, or choose draft-06 or bellis-06")
		}
		return Dialect{}, nil
	case "draft-06":
		if len(codes) != 2 || codes[0] == codes[1] {
			return Dialect{}, errors.New("draft-06 needs two different option codes, for query and response")
		}
		return Dialect{draft06, codes[0], codes[1]}, nil
	case "bellis-06":
		if len(codes) != 1 {
			return Dialect{}, errors.New("bellis-06 needs exactly one option code")
		}
		return Dialect{bellis06, codes[0], codes[0]}, nil
	}
	return Dialect{}, fmt.Errorf("unknown dialect %q; use rfc10029, draft-06 or bellis-06", name)
}

// String returns the name that NewDialect takes.
func (d Dialect) String() string { return [...]string{"rfc10029", "draft-06", "bellis-06"}[d.kind] }

// Codes returns the option codes of queries and of responses.
func (d Dialect) Codes() (query, response uint16) {
	if d.kind == rfc10029 {
		return OptionQuery, OptionResponse
	}
	return d.query, d.response
}

// MaxTypes returns the most extra types that one option can list.
func (d Dialect) MaxTypes() int {
	if d.kind == bellis06 {
		return bellisCount
	}
	return wire.MaxSize / 2
}

// AddQuery appends the option that asks for the extra types.
func (d Dialect) AddQuery(options wire.Options, extra []uint16) wire.Options {
	code, _ := d.Codes()
	return d.add(options, code, 0, extra)
}

// AddResponse appends the option that lists the extra types answered.
func (d Dialect) AddResponse(options wire.Options, listed []uint16) wire.Options {
	_, code := d.Codes()
	return d.add(options, code, bellisResponse, listed)
}

func (d Dialect) add(options wire.Options, code uint16, direction byte, types []uint16) wire.Options {
	data := make([]byte, 0, 32)
	if d.kind == bellis06 {
		data = append(data, direction|byte(len(types)))
	}
	for _, t := range types {
		data = binary.BigEndian.AppendUint16(data, t)
	}
	return options.Add(code, data)
}

// Decode returns the types in the data of a query or response option.
func (d Dialect) Decode(data []byte) ([]uint16, error) {
	if d.kind == bellis06 {
		if len(data) == 0 || len(data) != 1+2*int(data[0]&bellisCount) {
			return nil, errors.New("QTCOUNT does not match the option's length")
		}
		data = data[1:]
	}
	if len(data)%2 != 0 {
		return nil, errors.New("the type list has an odd length")
	}
	types := make([]uint16, len(data)/2)
	for i := range types {
		types[i] = binary.BigEndian.Uint16(data[2*i:])
	}
	return types, nil
}

// options finds the dialect's options in m. data is that of the last.
func (d Dialect) options(m *wire.Message) (data []byte, queries, responses int) {
	query, response := d.Codes()
	for code, found := range m.EDNS.Options.All() {
		switch {
		case code == response && (d.kind != bellis06 || len(found) > 0 && found[0]&bellisResponse != 0):
			data, responses = found, responses+1
		case code == query:
			data, queries = found, queries+1
		}
	}
	return data, queries, responses
}

// ReadQuery returns the extra types that m asks for, and whether it uses the
// dialect at all. An error is one of the cases of RFC 10029 §3.3, which get FORMERR.
func (d Dialect) ReadQuery(m *wire.Message) (extra []uint16, present bool, err error) {
	data, queries, responses := d.options(m)
	switch {
	case responses > 0:
		return nil, true, errors.New("a query carries the MQTYPE response option")
	case queries == 0:
		return nil, false, nil
	case queries > 1:
		return nil, true, errors.New("more than one MQTYPE option")
	case m.Opcode != dns.OpcodeQuery:
		return nil, true, errors.New("MQTYPE needs the opcode QUERY")
	case m.Question.Name == nil:
		return nil, true, errors.New("MQTYPE needs a question")
	case d.kind == rfc10029 && !wire.IsDataType(m.Question.Type):
		return nil, true, errors.New("the primary type is not a data type")
	}
	extra, err = d.Decode(data)
	switch {
	case err != nil:
		return nil, true, err
	case d.kind == rfc10029 && len(extra) == 0:
		return nil, true, errors.New("the type list is empty")
	case slices.ContainsFunc(extra, func(t uint16) bool { return !wire.IsDataType(t) }):
		return nil, true, errors.New("an extra type is not a data type")
	case repeats(m.Question.Type, extra):
		return nil, true, errors.New("a type is asked for twice")
	}
	return extra, true, nil
}

// An Outcome is what a reply shows about the server (RFC 10029 §3.5).
type Outcome uint8

// The outcomes. After Ignored and Echoed the primary answer is still good;
// after Rejected and Invalid nothing in the reply is.
const (
	Merged   Outcome = iota // a valid response option
	Ignored                 // no option
	Echoed                  // the query option came back
	Rejected                // FORMERR
	Invalid                 // a malformed or repeated option, or a repeated type
)

// ReadReply returns which of the asked extra types m answers. Types that m
// lists without having been asked are not believed.
func (d Dialect) ReadReply(m *wire.Message, asked []uint16) (listed []uint16, outcome Outcome) {
	data, queries, responses := d.options(m)
	switch {
	case m.Rcode == dns.RcodeFormatError:
		return nil, Rejected
	case responses > 1:
		return nil, Invalid
	case queries > 0:
		return nil, Echoed
	case responses == 0:
		return nil, Ignored
	}
	listed, err := d.Decode(data)
	if err != nil || repeats(m.Question.Type, listed) {
		return nil, Invalid
	}
	return slices.DeleteFunc(listed, func(t uint16) bool { return !slices.Contains(asked, t) }), Merged
}

func repeats(primary uint16, types []uint16) bool {
	all := append(append(make([]uint16, 0, 16), primary), types...)
	slices.Sort(all)
	return len(slices.Compact(all)) != 1+len(types)
}
