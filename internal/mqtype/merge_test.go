package mqtype

import (
	"slices"
	"testing"

	"github.com/miekg/dns"

	"mqproxy/internal/wire"
)

func expectMerge(t *testing.T, answers []*wire.Message, want []uint16, inAnswer, inAuthority int) {
	t.Helper()
	merged := answers[0].Clone()
	listed := Merge(merged, answers[1:], always)
	if !slices.Equal(listed, want) || len(merged.Answer) != inAnswer || len(merged.Authority) != inAuthority || merged.Flags != answers[0].Flags {
		t.Errorf("listed %v with %v | %v", listed, merged.Answer, merged.Authority)
	}
	expectSplit(t, merged, answers[:1+len(want)]...)
}

func TestAppendixA1(t *testing.T) {
	const www = "www.example.com."
	hashed := dns.HashName(www, dns.SHA1, 0, "") + ".example.com."
	expectMerge(t, []*wire.Message{
		message(www, dns.TypeA, records(t, www+" A 192.0.2.1", www+" RRSIG A 3 example.com."), nil),
		message(www, dns.TypeAAAA, records(t, www+" AAAA 3fff::1234", www+" RRSIG AAAA 3 example.com."), nil),
		message(www, dns.TypeHTTPS, nil, records(t, "example.com. SOA ns.example.com. admin. 1 2 3 4 5", "example.com. RRSIG SOA 2 example.com.",
			hashed+" NSEC3 1 0 0 - VVVVVVVVVVVVVVVVVVVVVVVVVVVVVVVV A TXT AAAA RRSIG", hashed+" RRSIG NSEC3 3 example.com.")),
	}, []uint16{dns.TypeAAAA, dns.TypeHTTPS}, 4, 4)
}

func signedDS(t *testing.T) *wire.Message {
	return message("example.com", dns.TypeDS, records(t, "example.com. DS 370 13 2 00", "example.com. RRSIG DS 2 com."), nil)
}

func TestAppendixA2(t *testing.T) {
	keys := records(t, "example.com. DNSKEY 256 3 13 AAAA", "example.com. DNSKEY 257 3 13 AAAA", "example.com. RRSIG DNSKEY 2 example.com.")
	expectMerge(t, []*wire.Message{signedDS(t), message("example.com", dns.TypeDNSKEY, keys, nil)}, []uint16{dns.TypeDNSKEY}, 5, 0)
}

func TestAppendixA3(t *testing.T) {
	ds := signedDS(t)
	ds.Flags |= wire.AA
	expectMerge(t, []*wire.Message{ds, message("example.com", dns.TypeNS, nil, records(t, "example.com. NS ns.example.com."))}, nil, 2, 0)
}

func TestMergeLeavesOutWhatDisagreesOrDoesNotFit(t *testing.T) {
	for name, spoil := range map[string]func(primary, extra *wire.Message){
		"rcode":             func(_, extra *wire.Message) { extra.Rcode = dns.RcodeNameError },
		"AD":                func(_, extra *wire.Message) { extra.Flags |= wire.AD },
		"truncated primary": func(primary, extra *wire.Message) { primary.Flags, extra.Flags = wire.TC, wire.TC },
		"size":              func(_, extra *wire.Message) { extra.Answer = append(extra.Answer, records(t, "a. TXT more")...) },
	} {
		primary, extra := message("a", dns.TypeA, records(t, "a. A 192.0.2.1"), nil), message("a", dns.TypeTXT, records(t, "a. TXT one"), nil)
		spoil(primary, extra)
		listed := Merge(primary, []*wire.Message{extra}, func(m *wire.Message, _ []uint16) bool { return len(m.Answer) <= 2 })
		if len(listed) != 0 || len(primary.Answer) != 1 {
			t.Errorf("%s: listed %v with %v", name, listed, primary.Answer)
		}
	}
}

func TestMergeLeavesOutAnAnswerFromAnotherChain(t *testing.T) {
	a := message("www", dns.TypeA, records(t, "www. CNAME old.", "old. A 192.0.2.1"), nil)
	for name, extra := range map[string]*wire.Message{
		"another target": message("www", dns.TypeAAAA, records(t, "www. CNAME new.", "new. AAAA 2001:db8::1"), nil),
		"no alias":       message("www", dns.TypeAAAA, records(t, "www. AAAA 2001:db8::1"), nil),
		"a denial":       message("www", dns.TypeAAAA, nil, records(t, ". SOA ns. admin. 1 2 3 4 5")),
		"a longer chain": message("www", dns.TypeAAAA, records(t, "www. CNAME old.", "old. CNAME new.", "new. AAAA 2001:db8::1"), nil),
	} {
		t.Run(name, func(t *testing.T) { expectMerge(t, []*wire.Message{a, extra}, nil, 2, 0) })
	}
}

func TestMergeDoesNotLengthenADenial(t *testing.T) {
	denial := func(qtype uint16, ttl string) *wire.Message {
		return message("a.test", qtype, nil, records(t, "test. "+ttl+" SOA ns. admin. 1 2 3 4 300"))
	}
	merged := denial(dns.TypeAAAA, "300")
	Merge(merged, []*wire.Message{denial(dns.TypeHTTPS, "7"), denial(dns.TypeMX, "1"), denial(dns.TypeTXT, "60")},
		func(_ *wire.Message, listed []uint16) bool { return !slices.Contains(listed, dns.TypeMX) })
	if len(merged.Authority) != 1 || merged.Authority[0].TTL != 7 {
		t.Errorf("got %v, want one SOA with TTL 7", merged.Authority)
	}
}
