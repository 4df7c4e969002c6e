package mqtype

import (
	"bytes"
	"slices"
	"testing"

	"github.com/miekg/dns"

	"mqproxy/internal/wire"
)

var (
	published = Dialect{}
	draft     = Dialect{draft06, 65001, 65002}
	bellis    = Dialect{bellis06, 65003, 65003}
)

func withOptions(qtype uint16, options string) *wire.Message {
	m := message("example.com", qtype, nil, nil)
	m.EDNS = wire.EDNS{Present: true, Options: wire.Options(options)}
	return m
}

func TestWireForms(t *testing.T) {
	types := []uint16{dns.TypeAAAA, dns.TypeHTTPS}
	for d, want := range map[Dialect][2]string{
		published: {"\x00\x14\x00\x04\x00\x1c\x00\x41", "\x00\x15\x00\x04\x00\x1c\x00\x41"},
		draft:     {"\xfd\xe9\x00\x04\x00\x1c\x00\x41", "\xfd\xea\x00\x04\x00\x1c\x00\x41"},
		bellis:    {"\xfd\xeb\x00\x05\x02\x00\x1c\x00\x41", "\xfd\xeb\x00\x05\x82\x00\x1c\x00\x41"},
	} {
		if got := [2]string{string(d.AddQuery(nil, types)), string(d.AddResponse(nil, types))}; got != want {
			t.Errorf("%s: got %x, want %x", d, got, want)
		}
		if got, outcome := d.ReadReply(withOptions(dns.TypeA, want[1]), types); outcome != Merged || !slices.Equal(got, types) {
			t.Errorf("%s: the response reads as %v, %v", d, got, outcome)
		}
		if _, outcome := d.ReadReply(withOptions(dns.TypeA, want[0]), types); outcome != Echoed {
			t.Errorf("%s: an echo reads as %v", d, outcome)
		}
		if _, _, err := d.ReadQuery(withOptions(dns.TypeA, want[1])); err == nil {
			t.Errorf("%s: a query may carry the response", d)
		}
	}
}

func TestWhereTheDialectsDiffer(t *testing.T) {
	for _, d := range []Dialect{published, draft, bellis} {
		_, _, empty := d.ReadQuery(withOptions(dns.TypeA, string(d.AddQuery(nil, nil))))
		_, _, meta := d.ReadQuery(withOptions(dns.TypeANY, string(d.AddQuery(nil, []uint16{dns.TypeA}))))
		if (empty != nil) != (d == published) || (meta != nil) != (d == published) {
			t.Errorf("%s: an empty list gives %v, and a meta primary %v", d, empty, meta)
		}
		for _, invalid := range []uint16{0, dns.TypeOPT, 128, 255, 0xF000, 0xFFFF, dns.TypeA} {
			if _, _, err := d.ReadQuery(withOptions(dns.TypeA, string(d.AddQuery(nil, []uint16{invalid})))); err == nil {
				t.Errorf("%s: type %d is accepted", d, invalid)
			}
		}
	}
	if _, _, err := bellis.ReadQuery(withOptions(dns.TypeA, "\xfd\xeb\x00\x03\x02\x00\x1c")); err == nil {
		t.Error("a wrong QTCOUNT is accepted")
	}
}

func TestReadReply(t *testing.T) {
	const aaaa = "\x00\x15\x00\x02\x00\x1c"
	for name, c := range map[string]struct {
		options string
		listed  int
		want    Outcome
	}{
		"absent":       {"", 0, Ignored},
		"empty":        {"\x00\x15\x00\x00", 0, Merged},
		"unasked":      {"\x00\x15\x00\x04\x00\x0f\x00\x1c", 1, Merged},
		"beside echo":  {aaaa + "\x00\x14\x00\x02\x00\x1c", 0, Echoed},
		"twice":        {aaaa + aaaa, 0, Invalid},
		"type twice":   {"\x00\x15\x00\x04\x00\x1c\x00\x1c", 0, Invalid},
		"primary type": {"\x00\x15\x00\x02\x00\x01", 0, Invalid},
		"odd":          {"\x00\x15\x00\x01\x00", 0, Invalid},
	} {
		if listed, got := published.ReadReply(withOptions(dns.TypeA, c.options), []uint16{dns.TypeAAAA}); got != c.want || len(listed) != c.listed {
			t.Errorf("%s: got %v, %v", name, listed, got)
		}
	}
}

func TestNewDialectRejectsWrongCodes(t *testing.T) {
	for name, codes := range map[string][]uint16{"rfc10029": {65001}, "draft-06": {65001, 65001}, "bellis-06": {10}, "other": nil} {
		if _, err := NewDialect(name, codes); err == nil {
			t.Errorf("%s with %v is accepted", name, codes)
		}
	}
}

func FuzzOptions(f *testing.F) {
	for _, d := range []Dialect{published, draft, bellis} {
		f.Add([]byte(d.AddQuery(nil, []uint16{28, 65})))
		f.Add([]byte(d.AddResponse(nil, []uint16{28})))
	}
	f.Fuzz(func(t *testing.T, options []byte) {
		m := withOptions(dns.TypeA, string(options))
		for _, d := range []Dialect{published, draft, bellis} {
			if listed, _ := d.ReadReply(m, []uint16{28}); len(listed) > 1 || len(listed) == 1 && listed[0] != 28 {
				t.Fatalf("%s believes %v", d, listed)
			}
			extra, present, err := d.ReadQuery(m)
			if present && err == nil && (len(extra) > d.MaxTypes() || d != bellis && !bytes.Contains(options, d.AddQuery(nil, extra))) {
				t.Fatalf("%s reads %v", d, extra)
			}
		}
	})
}
