package lab

import (
	"slices"
	"testing"
	"time"

	"github.com/miekg/dns"

	"mqproxy/internal/mqtype"
	"mqproxy/internal/wire"
)

func query(name string, primary uint16, extra ...uint16) *wire.Message {
	m := &wire.Message{ID: 7, Flags: wire.RD, Question: wire.Question{Name: wire.MustName(name), Type: primary, Class: dns.ClassINET}}
	m.EDNS = wire.EDNS{Present: true, Size: wire.UDPSize}
	if len(extra) > 0 {
		m.EDNS.Options = mqtype.Dialect{}.AddQuery(nil, extra)
	}
	return m
}

func ask(t *testing.T, r *Resolver, q *wire.Message, stream bool) *wire.Message {
	t.Helper()
	packed, _ := r.Answer(q.Pack(), stream)
	reply := new(wire.Message)
	if err := reply.Unpack(packed); err != nil {
		t.Fatal(err)
	}
	return reply
}

func TestMergedRepliesSplitIntoLookups(t *testing.T) {
	extra := []uint16{dns.TypeAAAA, dns.TypeHTTPS, dns.TypeMX, dns.TypeSOA, dns.TypeSRV}
	for _, name := range sampleNames() {
		for _, flags := range []uint16{0, wire.DO} {
			q := query(name.String(), dns.TypeA, extra...)
			q.EDNS.Flags = flags
			reply := ask(t, new(Resolver), q, true)
			listed, _ := mqtype.Dialect{}.ReadReply(reply, extra)
			for _, qtype := range extra {
				want, got := Lookup(name, qtype, flags != 0), new(wire.Message)
				if slices.Contains(listed, qtype) != (want.Rcode == reply.Rcode) {
					t.Errorf("%v: listed %v, but type %d has rcode %d", name, listed, qtype, want.Rcode)
				}
				mqtype.Split(got, reply, qtype)
				same := slices.EqualFunc(got.Answer, want.Answer, wire.Record.Same) && slices.EqualFunc(got.Authority, want.Authority, wire.Record.Same)
				if want.Rcode == reply.Rcode && !same {
					t.Errorf("%v type %d: got %v %v, want %v %v", name, qtype, got.Answer, got.Authority, want.Answer, want.Authority)
				}
			}
		}
	}
}

func TestBehaviours(t *testing.T) {
	var r Resolver
	extra := []uint16{dns.TypeAAAA}
	for behaviour, want := range map[Behaviour]struct {
		outcome       mqtype.Outcome
		rcode, listed int
	}{
		Capable:     {mqtype.Merged, dns.RcodeSuccess, 1},
		Ignore:      {mqtype.Ignored, dns.RcodeSuccess, 0},
		Echo:        {mqtype.Echoed, dns.RcodeSuccess, 0},
		FormErr:     {mqtype.Rejected, dns.RcodeFormatError, 0},
		Refuse:      {mqtype.Ignored, dns.RcodeRefused, 0},
		ListNothing: {mqtype.Merged, dns.RcodeSuccess, 0},
		Invalid:     {mqtype.Invalid, dns.RcodeSuccess, 0},
	} {
		r.Set(Settings{Behaviour: behaviour})
		reply := ask(t, &r, query("a.example", dns.TypeA, extra...), false)
		listed, outcome := mqtype.Dialect{}.ReadReply(reply, extra)
		if outcome != want.outcome || reply.Rcode != want.rcode || len(listed) != want.listed {
			t.Errorf("behaviour %d: got outcome %d, rcode %d, list %v", behaviour, outcome, reply.Rcode, listed)
		}
		if plain := ask(t, &r, query("a.example", dns.TypeA), false); len(plain.Answer) != 1 {
			t.Errorf("behaviour %d spoils a plain query", behaviour)
		}
	}
	r.Set(Settings{Behaviour: Drop})
	if reply, _ := r.Answer(query("a.example", dns.TypeA, extra...).Pack(), false); reply != nil {
		t.Error("Drop replied")
	}
	if got := r.Counts(); got != (Counts{Queries: 15, WithOption: 8}) {
		t.Errorf("got %+v", got)
	}
}

func TestDatagramLimit(t *testing.T) {
	extra := []uint16{dns.TypeAAAA, dns.TypeHTTPS}
	for kind, want := range map[string][]uint16{"big": {dns.TypeHTTPS}, "huge": nil} {
		reply := ask(t, new(Resolver), query("a."+kind+".lab.example", dns.TypeA, extra...), false)
		listed, outcome := mqtype.Dialect{}.ReadReply(reply, extra)
		if outcome != mqtype.Merged || !slices.Equal(listed, want) || reply.Flags.Has(wire.TC) != (want == nil) {
			t.Errorf("%s: got outcome %d, list %v, flags %x", kind, outcome, listed, reply.Flags)
		}
	}
}

func TestBadQueries(t *testing.T) {
	for name, c := range map[string]struct {
		spoil func(*wire.Message)
		rcode int
	}{
		"EDNS version":  {func(m *wire.Message) { m.EDNS.Version = 1 }, dns.RcodeBadVers},
		"no question":   {func(m *wire.Message) { m.Question.Name = nil }, dns.RcodeFormatError},
		"repeated type": {func(m *wire.Message) { m.Question.Type = dns.TypeAAAA }, dns.RcodeFormatError},
		"class":         {func(m *wire.Message) { m.Question.Class = dns.ClassCHAOS }, dns.RcodeRefused},
		"opcode":        {func(m *wire.Message) { m.Opcode, m.EDNS.Options = dns.OpcodeStatus, nil }, dns.RcodeNotImplemented},
	} {
		q := query("a.example", dns.TypeA, dns.TypeAAAA)
		c.spoil(q)
		if got := ask(t, new(Resolver), q, false).Rcode; got != c.rcode {
			t.Errorf("%s: got rcode %d, want %d", name, got, c.rcode)
		}
	}
}

func TestDelayAndHook(t *testing.T) {
	var r Resolver
	r.Set(Settings{
		Delay: map[uint16]time.Duration{dns.TypeA: time.Second, dns.TypeHTTPS: time.Minute},
		Hook: func(e *Exchange) {
			if e.Stream {
				e.Reply = nil
			}
		},
	})
	q := query("a.example", dns.TypeA, dns.TypeHTTPS).Pack()
	if _, delay := r.Answer(q, false); delay != time.Minute {
		t.Errorf("a merged reply waits %v, not for its slowest type", delay)
	}
	if reply, _ := r.Answer(q, true); reply != nil {
		t.Error("the hook did not drop the reply")
	}
}

func FuzzAnswer(f *testing.F) {
	for _, name := range sampleNames() {
		f.Add(query(name.String(), dns.TypeA, dns.TypeTXT).Pack())
	}
	f.Fuzz(func(t *testing.T, query []byte) {
		reply, _ := new(Resolver).Answer(query, false)
		if err := new(wire.Message).Unpack(reply); reply != nil && (err != nil || len(reply) > wire.UDPSize) {
			t.Errorf("a reply of %d bytes: %v", len(reply), err)
		}
	})
}
