package main

import (
	"math/rand/v2"
	"net"
	"slices"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"mqproxy/internal/address"
	"mqproxy/internal/lab"
)

func TestCheckAcceptsTheResolver(t *testing.T) {
	random, seen := rand.New(rand.NewPCG(1, 1)), map[result]int{}
	for range 1000 {
		for _, q := range drawQueries(random, oneOf(random, address.UDP, address.TCP)) {
			reply, _ := new(lab.Resolver).Answer(q.pack(), q.scheme != address.UDP)
			got, why := q.check(reply)
			if seen[got]++; got != right && got != rightTruncated {
				t.Errorf("%v: %s: %v", q, got, why)
			}
		}
	}
	if seen[rightTruncated] == 0 {
		t.Errorf("no reply was truncated: %v", seen)
	}
}

func TestCheckCatchesSpoiledReplies(t *testing.T) {
	base := query{scheme: address.UDP, id: 7, name: "N1.alias.lab.example.", qtype: dns.TypeA, edns: true, do: true}
	merged, denied, short, big := base, base, base, base
	merged.extra = []uint16{dns.TypeAAAA, dns.TypeHTTPS}
	denied.name, short.name = "n1.v6.lab.example.", "n1.short.lab.example."
	big.name, big.edns, big.do = "n1.big.lab.example.", false, false
	mixed := merged
	mixed.name = "n1.badhttps.lab.example."

	drop := func(rrtype uint16) func(*dns.Msg) {
		match := func(r dns.RR) bool { return r.Header().Rrtype == rrtype }
		return func(m *dns.Msg) { m.Answer, m.Ns = slices.DeleteFunc(m.Answer, match), slices.DeleteFunc(m.Ns, match) }
	}
	list := func(types ...byte) func(*dns.Msg) {
		return func(m *dns.Msg) { m.IsEdns0().Option = []dns.EDNS0{&dns.EDNS0_LOCAL{Code: 21, Data: types}} }
	}
	for _, c := range []struct {
		name  string
		query query
		spoil func(*dns.Msg)
		want  result
	}{
		{"untouched", merged, func(*dns.Msg) {}, right},
		{"another order", merged, func(m *dns.Msg) { slices.Reverse(m.Answer) }, right},
		{"another ID", base, func(m *dns.Msg) { m.Id++ }, wrong},
		{"another spelling", base, func(m *dns.Msg) { m.Question[0].Name = strings.ToLower(base.name) }, wrong},
		{"AD", base, func(m *dns.Msg) { m.AuthenticatedData = true }, wrong},
		{"no OPT", base, func(m *dns.Msg) { m.Extra = nil }, wrong},
		{"no DO", base, func(m *dns.Msg) { m.IsEdns0().SetDo(false) }, wrong},
		{"another address", short, func(m *dns.Msg) { m.Answer[0].(*dns.A).A = net.IPv4(192, 0, 2, 1) }, wrong},
		{"another owner", base, func(m *dns.Msg) { m.Answer[0].Header().Name = "n2.example." }, wrong},
		{"a record twice", base, func(m *dns.Msg) { m.Answer = append(m.Answer, m.Answer[0]) }, wrong},
		{"no alias", base, drop(dns.TypeCNAME), wrong},
		{"no signatures", base, drop(dns.TypeRRSIG), wrong},
		{"no SOA", denied, drop(dns.TypeSOA), wrong},
		{"no proof", denied, drop(dns.TypeNSEC), wrong},
		{"NXDOMAIN for NODATA", denied, func(m *dns.Msg) { m.Rcode = dns.RcodeNameError }, wrong},
		{"REFUSED", base, func(m *dns.Msg) { m.Rcode, m.Answer = dns.RcodeRefused, nil }, wrong},
		{"SERVFAIL", base, func(m *dns.Msg) { m.Rcode, m.Answer = dns.RcodeServerFailure, nil }, failed},
		{"a longer TTL", base, func(m *dns.Msg) { m.Answer[0].Header().Ttl++ }, wrong},
		{"stale and unmarked", short, func(m *dns.Msg) { m.Answer[0].Header().Ttl = staleTTL }, wrong},
		{"stale", short, func(m *dns.Msg) {
			m.Answer[0].Header().Ttl = staleTTL
			m.IsEdns0().Option = []dns.EDNS0{&dns.EDNS0_EDE{InfoCode: dns.ExtendedErrorCodeStaleAnswer}}
		}, rightStale},
		{"needless TC", base, func(m *dns.Msg) { m.Truncated, m.Answer = true, nil }, wrong},
		{"too large", big, func(*dns.Msg) {}, wrong},
		{"a listed type's data missing", merged, drop(dns.TypeAAAA), wrong},
		{"an unlisted type's data", merged, list(0, 28), wrong},
		{"a type listed twice", merged, list(0, 28, 0, 65, 0, 28), wrong},
		{"a failed type listed", mixed, list(0, 28, 0, 65), wrong},
		{"no list", merged, func(m *dns.Msg) { m.IsEdns0().Option = nil }, wrong},
		{"a list unasked", base, list(), wrong},
	} {
		packed, _ := new(lab.Resolver).Answer(c.query.pack(), true)
		reply := new(dns.Msg)
		if err := reply.Unpack(packed); err != nil {
			t.Fatal(err)
		}
		c.spoil(reply)
		reply.Compress = true
		packed, err := reply.Pack()
		if err != nil {
			t.Fatal(err)
		}
		if got, why := c.query.check(packed); got != c.want {
			t.Errorf("%s: %s (%v), want %s", c.name, got, why, c.want)
		}
		if got, _ := c.query.check(packed[:len(packed)-1]); got != wrong {
			t.Errorf("%s, cut short: %s", c.name, got)
		}
	}
}
