package probe

import (
	"encoding/binary"
	"slices"
	"testing"

	"github.com/miekg/dns"

	"mqproxy/internal/lab"
	"mqproxy/internal/mqtype"
	"mqproxy/internal/wire"
)

const (
	ordinary = "www.example.com"
	big      = "www.big.lab.example"
	mismatch = "www.badhttps.lab.example"
	alias    = "www.alias.lab.example"
)

func withResult(r Report, result Result) (ids []string) {
	for _, check := range r.Checks {
		if check.Result == result {
			ids = append(ids, check.ID)
		}
	}
	return ids
}

// giveCookies adds RFC 7873 to the lab's resolver.
func giveCookies(e *lab.Exchange) {
	if cookie, count := e.Query.EDNS.Options.Find(wire.OptionCookie); count > 0 {
		e.Reply.EDNS.Options = wire.Options{}.Add(wire.OptionCookie, slices.Concat(cookie, []byte("a server")))
		e.Reply.Rcode = dns.RcodeSuccess
	}
}

func TestConformingServerPassesEveryCheck(t *testing.T) {
	passed, r := map[string]bool{}, Report{}
	for _, kind := range append(lab.Kinds(), "plain") {
		for _, limit := range []int{1, 4, 32} {
			r = probeOne(t, serve(lab.Settings{MaxTypes: limit, Hook: giveCookies}), "www."+kind+".lab.example", Options{Conformance: true})
			if failures := withResult(r, Fail); failures != nil {
				t.Errorf("%s, at most %d types: %v fail: %+v", kind, limit, failures, r.Checks)
			}
			for _, id := range withResult(r, Pass) {
				passed[id] = true
			}
		}
	}
	for _, check := range r.Checks {
		if !passed[check.ID] {
			t.Errorf("%s passes with no name", check.ID)
		}
		if !slices.ContainsFunc(breaches(), func(b breach) bool { return b.id == check.ID }) {
			t.Errorf("no server breaks %s", check.ID)
		}
		if (check.Result == Untestable) != (check.Detail != "") {
			t.Errorf("%+v", check)
		}
	}
}

func TestDialectsAreHeldToTheirOwnRules(t *testing.T) {
	for name, c := range map[string]struct {
		codes          []uint16
		tested, exempt string
	}{
		"draft-06":  {[]uint16{65001, 65002}, "two-options", "empty-list"},
		"bellis-06": {[]uint16{65003}, "listed-is-complete", "two-options"},
	} {
		d, err := mqtype.NewDialect(name, c.codes)
		if err != nil {
			t.Fatal(err)
		}
		r := probeOne(t, serve(lab.Settings{Dialect: d}), big, Options{Dialect: d, Conformance: true})
		if withResult(r, Fail) != nil || !slices.Contains(withResult(r, Pass), c.tested) || !slices.Contains(withResult(r, Untestable), c.exempt) {
			t.Errorf("%s: %+v", name, r)
		}
		if r := probeOne(t, serve(lab.Settings{}), ordinary, Options{Dialect: d}); r.MQTYPE != Ignores {
			t.Errorf("%s at a server without it: %s", name, r.MQTYPE)
		}
	}
}

// A breach is a server that breaks one rule, and a name that shows it.
type breach struct {
	id, name string
	server   fake
}

func breaches() []breach { return slices.Concat(requestBreaches(), responseBreaches()) }

// lenient answers NOERROR to the malformed queries that match.
func lenient(id string, matches func(query *wire.Message, list string) bool) breach {
	return breach{id, ordinary, hooked(func(e *lab.Exchange) {
		if list, _ := e.Query.EDNS.Options.Find(mqtype.OptionQuery); matches(e.Query, string(list)) {
			e.Reply.Rcode = dns.RcodeSuccess
		}
	})}
}

func requestBreaches() []breach {
	list := func(want string) func(*wire.Message, string) bool {
		return func(m *wire.Message, got string) bool { return got == want && hasOption(m, mqtype.OptionQuery) }
	}
	return []breach{
		lenient("opcode", func(m *wire.Message, _ string) bool { return m.Opcode != dns.OpcodeQuery }),
		lenient("response-in-query", func(m *wire.Message, _ string) bool { return hasOption(m, mqtype.OptionResponse) }),
		lenient("two-options", func(m *wire.Message, _ string) bool {
			_, count := m.EDNS.Options.Find(mqtype.OptionQuery)
			return count > 1
		}),
		lenient("no-question", func(m *wire.Message, _ string) bool { return m.Question.Name == nil }),
		lenient("meta-primary", func(m *wire.Message, _ string) bool { return m.Question.Type == dns.TypeANY }),
		lenient("empty-list", list("")),
		lenient("meta-extra", list("\x00\xff")),
		lenient("opt-extra", list("\x00\x29")),
		lenient("odd-length", list("\x00\x1c\x00")),
		lenient("repeated-extra", list("\x00\x1c\x00\x1c")),
		lenient("repeated-primary", list("\x00\x1c\x00\x01")),
		lenient("two-questions", func(m *wire.Message, _ string) bool { return !m.EDNS.Present }),
		{"opcode", ordinary, hooked(func(e *lab.Exchange) {
			if e.Query.Opcode != dns.OpcodeQuery {
				e.Reply = nil
			}
		})},
		{"one-question-back", ordinary, func(query []byte) []byte {
			if binary.BigEndian.Uint16(query[4:]) > 1 {
				return slices.Concat(query[:2], []byte{0x80, dns.RcodeFormatError}, query[4:])
			}
			return serve(lab.Settings{})(query)
		}},
		{"zero-questions", ordinary, hooked(func(e *lab.Exchange) {
			if e.Query.Question.Name != nil {
				giveCookies(e)
			}
		})},
	}
}

// merging changes the replies to valid merged queries, either the truncated ones
// or the others.
func merging(id, name string, truncated bool, change func(*lab.Exchange)) breach {
	return breach{id, name, hooked(func(e *lab.Exchange) {
		if e.Extra != nil && e.Reply.Flags.Has(wire.TC) == truncated {
			change(e)
		}
	})}
}

func responseBreaches() []breach {
	is := func(t uint16) func(wire.Record) bool { return func(r wire.Record) bool { return r.SetType() == t } }
	listAll := func(e *lab.Exchange) { relist(e, func([]uint16) []uint16 { return e.Extra }) }
	return []breach{
		{"response-option", ordinary, serve(lab.Settings{Behaviour: lab.Ignore})},
		merging("response-option", ordinary, false, func(e *lab.Exchange) {
			if e.Query.EDNS.DO() && len(e.Reply.Answer) == 0 {
				e.Reply.EDNS.Options = nil
			}
		}),
		merging("option-when-truncated", big, true, func(e *lab.Exchange) { e.Reply.EDNS.Options = nil }),
		merging("primary-decides", ordinary, false, func(e *lab.Exchange) { e.Reply.Flags |= wire.AD }),
		merging("truncated-alone", big, true, listAll),
		{"combines", ordinary, serve(lab.Settings{Behaviour: lab.ListNothing})},
		merging("mismatch-left-out", mismatch, false, func(e *lab.Exchange) {
			if slices.Contains(e.Extra, dns.TypeHTTPS) {
				relist(e, func(listed []uint16) []uint16 { return append(listed, dns.TypeHTTPS) })
			}
		}),
		merging("same-sections", ordinary, false, func(e *lab.Exchange) {
			e.Reply.Additional, e.Reply.Authority = e.Reply.Authority, nil
		}),
		merging("no-duplicates", alias, false, func(e *lab.Exchange) { e.Reply.Answer = append(e.Reply.Answer, e.Reply.Answer[0]) }),
		merging("no-truncation", big, false, func(e *lab.Exchange) {
			if e.Query.EDNS.Size == wire.MinUDPSize {
				e.Reply.Flags |= wire.TC
			}
		}),
		merging("listed-is-complete", big, false, listAll),
		merging("listed-is-complete", ordinary, false, func(e *lab.Exchange) {
			e.Reply.Authority = slices.DeleteFunc(e.Reply.Authority, is(dns.TypeNSEC))
		}),
		merging("listed-is-complete", ordinary, false, func(e *lab.Exchange) {
			relist(e, func(listed []uint16) []uint16 { return append(listed, dns.TypeCAA) })
		}),
		merging("complete-is-listed", ordinary, false, func(e *lab.Exchange) {
			relist(e, func(listed []uint16) []uint16 {
				return slices.DeleteFunc(listed, func(t uint16) bool { return t == dns.TypeMX })
			})
		}),
	}
}

func TestEachBreachFailsItsCheckAlone(t *testing.T) {
	for _, b := range breaches() {
		t.Run(b.id, func(t *testing.T) {
			r := probeOne(t, b.server, b.name, Options{Conformance: true})
			if failures := withResult(r, Fail); !slices.Equal(failures, []string{b.id}) {
				t.Errorf("%v fail: %+v", failures, r.Checks)
			}
		})
	}
}

func TestChangingAnswersAreNoFailure(t *testing.T) {
	var serial byte
	r := probeOne(t, hooked(func(e *lab.Exchange) {
		for i, record := range e.Reply.Answer {
			if record.Type == dns.TypeA {
				serial++
				e.Reply.Answer[i].Data = []byte{192, 0, 2, serial}
			}
		}
	}), ordinary, Options{Conformance: true})
	if withResult(r, Fail) != nil || !slices.Contains(withResult(r, Untestable), "listed-is-complete") {
		t.Errorf("%+v", r.Checks)
	}
}

// FuzzReplies gives the checks a server that damages its replies.
func FuzzReplies(f *testing.F) {
	f.Add(uint8(3), uint16(3), byte(2))
	f.Add(uint8(0), uint16(70), byte(0xC0))
	f.Fuzz(func(t *testing.T, period uint8, at uint16, bits byte) {
		honest, count := serve(lab.Settings{}), 0
		r := probeOne(t, func(query []byte) []byte {
			reply := honest(query)
			if count++; count > 2 && count%(int(period)+1) == 0 {
				reply[int(at)%len(reply)] ^= bits
			}
			return reply
		}, alias, Options{Conformance: true})
		for _, check := range r.Checks {
			if check.Result == "" || check.Result != Pass && check.Detail == "" {
				t.Errorf("%+v gives no reason", check)
			}
		}
	})
}
