package lab

import (
	"slices"
	"strings"
	"testing"

	"github.com/miekg/dns"
	"go.uber.org/goleak"

	"mqproxy/internal/wire"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func typeNames(records []wire.Record) string {
	var names []string
	for _, r := range records {
		names = append(names, dns.Type(r.Type).String())
	}
	return strings.Join(slices.Compact(names), " ")
}

// sampleNames has one name of each kind, and the edges of the name space.
func sampleNames() []wire.Name {
	names := []wire.Name{wire.Root(), wire.MustName("org"), wire.MustName("example.org"), wire.MustName("WWW.example.org")}
	long := strings.Repeat(strings.Repeat("x", 63)+".", 3)
	for _, kind := range Kinds() {
		names = append(names, wire.MustName("Host."+kind+".lab.example"))
		if kind != "huge" {
			names = append(names, wire.MustName(long+strings.Repeat("y", 48-len(kind))+"."+kind+".lab.example"))
		}
	}
	return names
}

func TestLookupKinds(t *testing.T) {
	for _, c := range []struct {
		name              string
		qtype             uint16
		do                bool
		rcode             int
		answer, authority string
	}{
		{"www.example.org", dns.TypeHTTPS, false, dns.RcodeSuccess, "HTTPS", ""},
		{"www.example.org", dns.TypeSOA, false, dns.RcodeSuccess, "", "SOA"},
		{"example.org", dns.TypeSOA, false, dns.RcodeSuccess, "SOA", ""},
		{"a.v4.lab.example", dns.TypeAAAA, true, dns.RcodeSuccess, "", "SOA RRSIG NSEC RRSIG"},
		{"a.v6.lab.example", dns.TypeAAAA, false, dns.RcodeSuccess, "AAAA", ""},
		{"a.alias.lab.example", dns.TypeA, true, dns.RcodeSuccess, "CNAME RRSIG CNAME RRSIG A RRSIG", ""},
		{"a.alias.lab.example", dns.TypeCNAME, false, dns.RcodeSuccess, "CNAME", ""},
		{"a.DNAME.lab.example", dns.TypeA, true, dns.RcodeSuccess, "DNAME RRSIG CNAME A RRSIG", ""},
		{"a.missing.lab.example", dns.TypeA, false, dns.RcodeNameError, "", "SOA"},
		{"a.dangling.lab.example", dns.TypeA, false, dns.RcodeNameError, "CNAME", "SOA"},
		{"a.wild.lab.example", dns.TypeA, true, dns.RcodeSuccess, "A RRSIG", "NSEC RRSIG"},
		{"a.broken.lab.example", dns.TypeA, false, dns.RcodeServerFailure, "", ""},
		{"a.badhttps.lab.example", dns.TypeA, false, dns.RcodeSuccess, "A", ""},
		{"a.badhttps.lab.example", dns.TypeHTTPS, false, dns.RcodeServerFailure, "", ""},
	} {
		m := Lookup(wire.MustName(c.name), c.qtype, c.do)
		if m.Rcode != c.rcode || typeNames(m.Answer) != c.answer || typeNames(m.Authority) != c.authority {
			t.Errorf("%v: got rcode %d, answer %q, authority %q", c, m.Rcode, typeNames(m.Answer), typeNames(m.Authority))
		}
	}
}

func TestLookupSizes(t *testing.T) {
	for _, c := range []struct {
		kind     string
		qtype    uint16
		from, to int
	}{
		{"big", dns.TypeA, 850, 950},
		{"big", dns.TypeAAAA, wire.MinUDPSize, 850},
		{"huge", dns.TypeA, wire.UDPSize, 4096},
		{"huge", dns.TypeTXT, 64000, 65000},
	} {
		if size := len(Lookup(wire.MustName("a."+c.kind+".lab.example"), c.qtype, false).Pack()); size < c.from || size > c.to {
			t.Errorf("%v: got %d bytes", c, size)
		}
	}
}

func TestAnotherParserReadsEveryAnswer(t *testing.T) {
	for _, name := range sampleNames() {
		for _, qtype := range []uint16{dns.TypeA, dns.TypeAAAA, dns.TypeHTTPS, dns.TypeTXT, dns.TypeMX, dns.TypeNS, dns.TypeDS, dns.TypeANY} {
			if err := new(dns.Msg).Unpack(Lookup(name, qtype, true).Pack()); err != nil {
				t.Errorf("%v %v: %v", name, dns.Type(qtype), err)
			}
		}
	}
}
