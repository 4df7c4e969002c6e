// Package lab is a small DNS world for the demo, for bench and for tests: a
// synthetic zone that has an answer for every name, a resolver that serves it
// well or badly, and a link with delay and loss to put in between.
package lab

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"slices"

	"github.com/miekg/dns"

	"mqproxy/internal/wire"
)

// The TTLs of the zone, in seconds.
const (
	TTL         = 300
	NegativeTTL = 60
	ShortTTL    = 2
)

// Lookup returns the standalone reply to a question in class IN, with the flags
// QR, RD and RA and without an OPT record. It is a pure function.
//
// Each name of two labels is a zone's apex. An ordinary name has A, AAAA, HTTPS,
// TXT and MX records made from its hash. Under KIND.lab.example, a name is:
//
//	v4, v6    without any record but A, or AAAA
//	alias     two CNAMEs away from its data, each leading to another zone
//	dname     redirected to another zone by a DNAME
//	missing   NXDOMAIN
//	dangling  a CNAME to a missing name
//	wild      expanded from a wildcard
//	broken    SERVFAIL
//	badhttps  SERVFAIL for HTTPS alone
//	short     good for ShortTTL, in denials too
//	big       about 900 bytes of A, which do not fit a datagram beside its AAAA
//	huge      more A than fits a datagram, and nearly 64 KiB of TXT
//
// With do the reply has RRSIG and NSEC records, well formed but not verifiable.
func Lookup(name wire.Name, qtype uint16, do bool) *wire.Message {
	name = bytes.Clone(name)
	l := lookup{do: do, reply: &wire.Message{
		Flags:    wire.QR | wire.RD | wire.RA,
		Question: wire.Question{Name: name, Type: qtype, Class: dns.ClassINET},
	}}
	for name != nil {
		name = l.step(name, qtype)
	}
	return l.reply
}

// Kinds lists the kinds of name that Lookup knows.
func Kinds() []string {
	return []string{"v4", "v6", "alias", "dname", "missing", "dangling", "wild", "broken", "badhttps", "short", "big", "huge"}
}

// Names in wire form. No alias is longer than the name that it replaces.
const (
	labZone     = "\x03lab\x07example\x00"
	firstHop    = "\x03hop\x03cdn\x07example\x00"
	secondHop   = "\x03www\x03web\x07example\x00"
	dnameTarget = "\x05moved\x07example\x00"
)

type lookup struct {
	reply *wire.Message
	do    bool
}

// step adds what name holds to the reply, and returns the name it is an alias of.
func (l lookup) step(name wire.Name, qtype uint16) (next wire.Name) {
	kind, branch := kindOf(name)
	under := func(suffix string) wire.Name {
		return prefixed(string(name.Lower()[:len(name)-len(branch)]), []byte(suffix))
	}
	switch {
	case kind == "broken", kind == "badhttps" && qtype == dns.TypeHTTPS:
		l.reply.Rcode = dns.RcodeServerFailure
		return nil
	case kind == "missing":
		l.reply.Rcode = dns.RcodeNameError
		l.addSOA(name.Suffix(2), NegativeTTL)
		l.addNSEC(branch, after(branch), kind)
		return nil
	case kind == "alias":
		next = under(firstHop)
	case name.Below(wire.Name(firstHop)):
		next = under(secondHop)
	case kind == "dangling":
		next = under("\x07missing" + labZone)
	case kind == "dname":
		next = under(dnameTarget)
		l.add(&l.reply.Answer, branch, branch, dns.TypeDNAME, TTL, []byte(dnameTarget))
		l.do = false // the synthesized CNAME is unsigned (RFC 6672 §5.3.1)
	default:
		l.addData(name, qtype)
		return nil
	}
	l.add(&l.reply.Answer, name, name, dns.TypeCNAME, TTL, next)
	if qtype == dns.TypeCNAME {
		return nil
	}
	return next
}

// kindOf returns the kind of name, and its last three labels.
func kindOf(name wire.Name) (kind string, branch wire.Name) {
	branch = name.Suffix(3)
	if name.Labels() > 3 && name.Within(wire.Name(labZone)) {
		kind = string(branch.Lower().Label())
	}
	return kind, branch
}

func (l lookup) addData(name wire.Name, qtype uint16) {
	kind, branch := kindOf(name)
	source, ttl := name, uint32(TTL)
	switch kind {
	case "wild":
		source = prefixed("\x01*", branch)
	case "short":
		ttl = ShortTTL
	}
	if qtype == dns.TypeANY {
		qtype = typesOf(kind, name)[0] // RFC 8482 §4.1
	}
	found := slices.Contains(typesOf(kind, name), qtype)
	switch {
	case found:
		l.add(&l.reply.Answer, name, source, qtype, ttl, dataOf(source, kind, qtype)...)
	case qtype == dns.TypeDS:
		l.addSOA(name.Parent().Suffix(2), min(ttl, NegativeTTL)) // RFC 4035 §3.1.4.1
	default:
		l.addSOA(name.Suffix(2), min(ttl, NegativeTTL))
	}
	switch {
	case kind == "wild":
		l.addNSEC(source, after(branch), kind)
	case found || qtype == dns.TypeDS && name.Labels() <= 2: // the parent's side of a cut has no NSEC here
	case len(name)+2 > wire.MaxName:
		l.addNSEC(name, name.Suffix(2), kind)
	default:
		l.addNSEC(name, prefixed("\x01\x00", name), kind)
	}
}

func typesOf(kind string, name wire.Name) []uint16 {
	ordinary := []uint16{dns.TypeA, dns.TypeAAAA, dns.TypeHTTPS, dns.TypeTXT, dns.TypeMX}
	switch {
	case kind == "v4":
		return ordinary[:1]
	case kind == "v6":
		return ordinary[1:2]
	case name.Labels() <= 2:
		return append(ordinary, dns.TypeSOA, dns.TypeNS)
	}
	return ordinary
}

// dataOf returns the RDATA of a set that exists. Addresses come from the ranges
// for benchmarks (RFC 2544) and for documentation (RFC 3849).
func dataOf(name wire.Name, kind string, qtype uint16) (set [][]byte) {
	hash := sha256.Sum256(name.Lower())
	for i := range setSize(kind, qtype) {
		var data []byte
		switch qtype {
		case dns.TypeA:
			data = []byte{198, 18 | hash[0]&1, hash[1], hash[2] + byte(i)}
		case dns.TypeAAAA:
			data = slices.Concat([]byte{0x20, 0x01, 0x0d, 0xb8}, hash[:11], []byte{byte(i)})
		case dns.TypeHTTPS: // priority, the target ".", alpn=h2,h3
			data = append([]byte{hash[0] & 0x7F, hash[1] | 1}, "\x00\x00\x01\x00\x06\x02h2\x02h3"...)
		case dns.TypeTXT:
			data = textOf(hash, i, kind == "huge")
		case dns.TypeMX:
			data = prefixed(string(hash[:2])+"\x04mail", name.Suffix(2).Lower())
		case dns.TypeNS:
			data = prefixed("\x02ns", name.Lower())
		case dns.TypeSOA:
			data = soaOf(name)
		}
		set = append(set, data)
	}
	return set
}

func setSize(kind string, qtype uint16) int {
	switch {
	case kind == "big" && qtype == dns.TypeA:
		return 53
	case kind == "big" && qtype == dns.TypeAAAA:
		return 20
	case kind == "huge" && qtype == dns.TypeA:
		return 100
	case kind == "huge" && qtype == dns.TypeTXT:
		return 240
	}
	return 1
}

// textOf returns one character-string that differs for each hash and index.
func textOf(hash [sha256.Size]byte, index int, long bool) []byte {
	data := []byte{0, 'a' + byte(index>>4), 'a' + byte(index&15)}
	for _, b := range hash[:14] {
		data = append(data, 'a'+b%26)
	}
	if long {
		data = append(data, bytes.Repeat([]byte{'.'}, 256-len(data))...)
	}
	data[0] = byte(len(data) - 1)
	return data
}

func soaOf(zone wire.Name) []byte {
	data := slices.Concat(prefixed("\x02ns", zone.Lower()), prefixed("\x05admin", zone.Lower()))
	for _, field := range []uint32{1, 3600, 600, 86400, NegativeTTL} {
		data = binary.BigEndian.AppendUint32(data, field)
	}
	return data
}

func (l lookup) addSOA(zone wire.Name, ttl uint32) {
	l.add(&l.reply.Authority, zone, zone, dns.TypeSOA, ttl, soaOf(zone))
}

func (l lookup) addNSEC(owner, next wire.Name, kind string) {
	if !l.do {
		return
	}
	var bitmap []byte
	for _, t := range append(slices.Clone(typesOf(kind, owner)), dns.TypeRRSIG, dns.TypeNSEC) {
		bitmap = append(bitmap, make([]byte, max(0, int(t/8)+1-len(bitmap)))...)
		bitmap[t/8] |= 0x80 >> (t % 8)
	}
	data := slices.Concat([]byte(next.Lower()), []byte{0, byte(len(bitmap))}, bitmap)
	l.add(&l.reply.Authority, owner, owner, dns.TypeNSEC, NegativeTTL, data)
}

// add appends an RRset, and its signature if the client wants one. source is
// the wildcard that owner is expanded from, or else owner.
func (l lookup) add(section *[]wire.Record, owner, source wire.Name, rrtype uint16, ttl uint32, set ...[]byte) {
	for _, data := range set {
		*section = append(*section, wire.Record{Name: owner, Type: rrtype, Class: dns.ClassINET, TTL: ttl, Data: data})
	}
	if !l.do {
		return
	}
	labels := source.Labels()
	if string(source.Label()) == "*" {
		labels-- // RFC 4034 §3.1.3
	}
	data := []byte{byte(rrtype >> 8), byte(rrtype), dns.ECDSAP256SHA256, byte(labels)}
	for _, field := range []uint32{TTL, 1<<31 - 1, 1 << 30} { // original TTL, expiration, inception
		data = binary.BigEndian.AppendUint32(data, field)
	}
	data = owner.Suffix(2).AppendLower(append(data, 0, 1))
	hash := sha256.Sum256(source.AppendLower(bytes.Clone(data)))
	data = slices.Concat(data, hash[:], hash[:])
	*section = append(*section, wire.Record{Name: owner, Type: dns.TypeRRSIG, Class: dns.ClassINET, TTL: ttl, Data: data})
}

// prefixed returns name behind labels, which are in wire form.
func prefixed(labels string, name []byte) wire.Name { return append([]byte(labels), name...) }

// after returns the first name that sorts after branch and all that is below it.
func after(branch wire.Name) wire.Name {
	return slices.Concat([]byte{branch[0] + 1}, branch.Label(), []byte{0}, []byte(branch.Parent()))
}
