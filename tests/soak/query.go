package main

import (
	"encoding/binary"
	"fmt"
	"math/rand/v2"

	"github.com/miekg/dns"

	"mqproxy/internal/address"
	"mqproxy/internal/lab"
	"mqproxy/internal/mqtype"
	"mqproxy/internal/wire"
)

// popularNames is how many names of each kind the clients share. They bring
// cache hits and joined flights; every other name is asked once.
const popularNames = 40

// A query is one message of a client.
type query struct {
	scheme       string
	id           uint16
	name         string
	qtype        uint16
	extra        []uint16 // for the MQTYPE option
	edns, do, cd bool
}

// drawQueries returns what a stub sends at once for one name.
func drawQueries(random *rand.Rand, scheme string) []query {
	q := query{scheme: scheme, id: uint16(random.Uint32()), name: drawName(random), cd: random.IntN(20) == 0}
	q.edns = random.IntN(3) > 0
	q.do = q.edns && random.IntN(2) == 0
	types := []uint16{dns.TypeA, dns.TypeAAAA, dns.TypeHTTPS}
	if random.IntN(4) == 0 {
		types = append(types, dns.TypeTXT, dns.TypeMX, dns.TypeSRV, dns.TypeSOA)
	}
	random.Shuffle(len(types), func(i, j int) { types[i], types[j] = types[j], types[i] })
	if q.edns && random.IntN(3) == 0 {
		q.extra, types = types[1:3], types[:1]
	} else {
		types = types[:1+random.IntN(3)]
	}
	var queries []query
	for _, q.qtype = range types {
		if q.id++; scheme == address.QUIC {
			q.id = 0 // RFC 9250 §4.2.1
		}
		queries = append(queries, q)
	}
	return queries
}

// drawName returns a name of any kind in the lab's zone, in mixed case.
func drawName(random *rand.Rand) string {
	number := random.Uint32()
	if random.IntN(2) == 0 {
		number %= popularNames
	}
	parent := oneOf(random, "example.", "site.example.", "site.example.")
	if random.IntN(2) == 0 {
		parent = oneOf(random, lab.Kinds()...) + ".lab.example."
	}
	name := fmt.Appendf(nil, "n%d.%s", number, parent)
	for i, c := range name {
		if c >= 'a' && random.IntN(8) == 0 {
			name[i] -= 'a' - 'A'
		}
	}
	return string(name)
}

func oneOf(random *rand.Rand, choices ...string) string { return choices[random.IntN(len(choices))] }

func (q query) pack() []byte {
	m := new(dns.Msg).SetQuestion(q.name, q.qtype)
	m.Id, m.CheckingDisabled = q.id, q.cd
	if q.edns {
		m.SetEdns0(wire.UDPSize, q.do)
	}
	if q.extra != nil {
		option := &dns.EDNS0_LOCAL{Code: mqtype.OptionQuery}
		for _, t := range q.extra {
			option.Data = binary.BigEndian.AppendUint16(option.Data, t)
		}
		m.IsEdns0().Option = []dns.EDNS0{option}
	}
	packed, err := m.Pack()
	if err != nil {
		panic(err) // drawName makes only valid names
	}
	return packed
}

// limit returns the size of the largest reply that q's sender takes.
func (q query) limit() int {
	switch {
	case q.scheme != address.UDP:
		return wire.MaxSize
	case q.edns:
		return wire.UDPSize
	}
	return wire.MinUDPSize
}

func (q query) form() string {
	switch {
	case q.extra != nil && q.do:
		return "MQTYPE+DO"
	case q.extra != nil:
		return "MQTYPE"
	case q.do:
		return "DO"
	case q.edns:
		return "EDNS"
	}
	return "plain"
}

func (q query) String() string {
	return fmt.Sprintf("%s %s %v (%s, CD %t) over %s", q.name, dns.Type(q.qtype), q.extra, q.form(), q.cd, q.scheme)
}
