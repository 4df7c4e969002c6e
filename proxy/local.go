package proxy

import (
	"encoding/binary"
	"fmt"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"github.com/miekg/dns"

	"mqproxy/internal/wire"
)

// localTTL is short because hosts files are edited and laptops move.
const localTTL = 10

// A zoneKind says what becomes of a zone's names where no route claims them.
type zoneKind uint8

const (
	ordinary    zoneKind = iota
	loopback             // each name is this host
	nonexistent          // NXDOMAIN
	empty                // NODATA
	privateZone          // asked only of an upstream on a private network
)

func specialZones() map[string]zoneKind {
	zones := map[string]zoneKind{}
	add := func(kind zoneKind, names ...string) {
		for _, name := range names {
			zones[string(wire.MustName(name))] = kind
		}
	}
	add(loopback, "localhost")                    // RFC 6761 §6.3
	add(nonexistent, "invalid", "onion", "local") // RFC 6761 §6.4, RFC 7686, RFC 6762
	add(empty, "resolver.arpa")                   // RFC 9462 §6.4
	// The rest are from RFC 6303, RFC 7793 and RFC 8375.
	zeros := strings.Repeat("0.", 31) + "ip6.arpa"
	add(nonexistent, "0.in-addr.arpa", "127.in-addr.arpa", "255.255.255.255.in-addr.arpa", "0."+zeros, "1."+zeros)
	add(privateZone, "home.arpa", "10.in-addr.arpa", "168.192.in-addr.arpa", "254.169.in-addr.arpa",
		"c.f.ip6.arpa", "d.f.ip6.arpa", "8.e.f.ip6.arpa", "9.e.f.ip6.arpa", "a.e.f.ip6.arpa", "b.e.f.ip6.arpa")
	for i := 16; i < 32; i++ {
		add(privateZone, fmt.Sprintf("%d.172.in-addr.arpa", i))
	}
	for i := 64; i < 128; i++ {
		add(privateZone, fmt.Sprintf("%d.100.in-addr.arpa", i))
	}
	return zones
}

func (r *routes) specialZone(name wire.Name) (wire.Name, zoneKind) {
	if top := name.Suffix(1); string(top.Label()) != "arpa" {
		return top, r.special[string(top)]
	}
	for ; !name.IsRoot(); name = name.Parent() {
		if kind, ok := r.special[string(name)]; ok {
			return name, kind
		}
	}
	return nil, ordinary
}

// locate returns the route for a question, or else puts its answer into m.
func (p *Proxy) locate(m *wire.Message, about subject, qtype uint16) *route {
	to, zone, kind := p.routes.find(about.name, qtype)
	addrs, names, found := p.inHosts(about.name)
	if !found && to != nil {
		return to
	}
	m.Reset()
	m.Flags, m.Question = wire.AA, wire.Question{Name: about.name, Type: qtype, Class: about.class}
	switch {
	case kind == loopback:
		addrs = []netip.Addr{netip.AddrFrom4([4]byte{127, 0, 0, 1}), netip.IPv6Loopback()}
	case found:
		zone = nil
	case reverseAddr(about.name).IsLoopback():
		names = []wire.Name{wire.MustName("localhost")}
	case kind != empty && (about.name.Below(zone) || zone.Labels() == 1):
		m.Rcode = dns.RcodeNameError
	}
	for _, addr := range addrs {
		rrtype := dns.TypeAAAA
		if addr.Is4() {
			rrtype = dns.TypeA
		}
		addLocal(m, rrtype, addr.AsSlice())
	}
	for _, name := range names {
		addLocal(m, dns.TypePTR, name)
	}
	if len(m.Answer) == 0 && zone != nil {
		m.Authority = append(m.Authority, localSOA(zone, about.class))
	}
	return nil
}

func (p *Proxy) inHosts(name wire.Name) (addrs []netip.Addr, names []wire.Name, found bool) {
	table := p.watcher.hosts.Load()
	if addr := reverseAddr(name); addr.IsValid() {
		names = table.Names(addr)
		return nil, names, len(names) > 0
	}
	addrs, found = table.Lookup(name)
	return addrs, nil, found
}

func addLocal(m *wire.Message, rrtype uint16, data []byte) {
	q := m.Question
	if (q.Type == rrtype || q.Type == dns.TypeANY) && (q.Class == dns.ClassINET || q.Class == dns.ClassANY) {
		m.Answer = append(m.Answer, wire.Record{Name: q.Name, Type: rrtype, Class: dns.ClassINET, TTL: localTTL, Data: data})
	}
}

// localSOA has the form of RFC 6303 §3.
func localSOA(zone wire.Name, class uint16) wire.Record {
	data := slices.Concat(zone, wire.MustName("nobody.invalid"))
	for _, field := range []uint32{1, 3600, 1200, 604800, localTTL} {
		data = binary.BigEndian.AppendUint32(data, field)
	}
	return wire.Record{Name: zone, Type: dns.TypeSOA, Class: class, TTL: localTTL, Data: data}
}

// reverseAddr returns the address that a lower-case name under in-addr.arpa or
// ip6.arpa stands for, and the zero Addr for any other name.
func reverseAddr(name wire.Name) netip.Addr {
	const v4, v6 = "\x07in-addr\x04arpa\x00", "\x03ip6\x04arpa\x00"
	var ip [16]byte
	switch {
	case len(name) > len(v4) && string(name[len(name)-len(v4):]) == v4 && name.Labels() == 6:
		for i := 3; i >= 0; i, name = i-1, name.Parent() {
			octet, err := strconv.ParseUint(string(name.Label()), 10, 8)
			if err != nil {
				return netip.Addr{}
			}
			ip[i] = byte(octet)
		}
		return netip.AddrFrom4([4]byte(ip[:]))
	case len(name) == 64+len(v6) && string(name[64:]) == v6:
		for i := range 32 {
			nibble := strings.IndexByte("0123456789abcdef", name[2*i+1])
			if name[2*i] != 1 || nibble < 0 {
				return netip.Addr{}
			}
			ip[15-i/2] |= byte(nibble) << (i % 2 * 4)
		}
		return netip.AddrFrom16(ip)
	}
	return netip.Addr{}
}
