package proxy

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/miekg/dns"

	"mqproxy/internal/lab"
	"mqproxy/internal/mqtype"
	"mqproxy/internal/wire"
)

// eachDialect runs test with a proxy that answers all three dialects and speaks
// one of them to its upstream.
func eachDialect(t *testing.T, test func(w *world, up *resolver, d mqtype.Dialect)) {
	for name, codes := range map[string][]uint16{"rfc10029": nil, "draft-06": {65001, 65002}, "bellis-06": {65003}} {
		t.Run(name, func(t *testing.T) {
			bubble(t, func(w *world) {
				d, err := mqtype.NewDialect(name, codes)
				if err != nil {
					w.Fatal(err)
				}
				up := w.upstream("192.0.2.1")
				up.set(lab.Settings{Dialect: d})
				w.options.Upstreams[0].Dialect, w.options.Upstreams[0].OptionCodes = name, codes
				w.options.Server.Draft06Codes, w.options.Server.Bellis06Code = []uint16{65001, 65002}, 65003
				w.start()
				w.settle()
				test(w, up, d)
			})
		})
	}
}

// RFC 10029 §3.5.
func TestOnlyWhatAReplyLacksIsAskedAgain(t *testing.T) {
	siblings, all := []string{"A+AAAA+HTTPS", "AAAA", "HTTPS"}, []string{"A+AAAA+HTTPS", "A", "AAAA", "HTTPS"}
	for name, c := range map[string]struct {
		behaviour lab.Behaviour
		sent      []string
	}{
		"no option":  {lab.Ignore, siblings},
		"echo":       {lab.Echo, siblings},
		"empty list": {lab.ListNothing, siblings},
		"formerr":    {lab.FormErr, all},
		"invalid":    {lab.Invalid, all},
	} {
		t.Run(name, func(t *testing.T) {
			eachDialect(t, func(w *world, up *resolver, d mqtype.Dialect) {
				up.set(lab.Settings{Behaviour: c.behaviour, Dialect: d})
				name := w.fresh()
				w.within(2*roundTrip, w.ask(name, triple...)...)
				w.expect(up, name, c.sent...)
			})
		})
	}
}

func TestEveryDialectMergesWholeAnswers(t *testing.T) {
	eachDialect(t, func(w *world, _ *resolver, d mqtype.Dialect) {
		siblings := func(m *wire.Message) { m.EDNS.Options = d.AddQuery(nil, triple[1:]) }
		for _, kind := range []string{"plain", "v4", "alias", "missing", "wild"} {
			w.checkMerged(w.sendAll(overTCP, query(w.fresh(kind), tA, withDO, siblings))[0], d, tAAAA, tHTTPS)
		}
		w.checkMerged(w.send(query(w.fresh("badhttps"), tA, siblings)), d, tAAAA)
		w.checkMerged(w.send(query(w.fresh("big"), tA, siblings)), d, tHTTPS)

		r := w.send(query(w.fresh("huge"), tA, siblings))
		listed, outcome := d.ReadReply(&r.Message, triple[1:])
		equal(w, "truncated reply", fmt.Sprint(r.Flags.Has(wire.TC), outcome, listed), fmt.Sprint(true, mqtype.Merged, []uint16{}))
	})
}

// RFC 10029 §3.4 wants the option in every reply, and no truncation because of
// it. Where both cannot hold, the option stays.
func TestPrimaryThatLeavesNoRoomForTheOption(t *testing.T) {
	bubble(t, func(w *world) {
		w.settled(lab.Settings{})
		name := w.fresh("big")
		size := len(w.askA(name).packed)
		r := w.send(query(name, tA, asking(tHTTPS), func(m *wire.Message) { m.EDNS.Size = uint16(size) }))
		_, count := r.EDNS.Options.Find(mqtype.OptionResponse)
		equal(w, "TC and options", fmt.Sprint(r.Flags.Has(wire.TC), count), "true 1")
	})
}

func TestStaleTypeIsNotMergedWithAFreshOne(t *testing.T) {
	bubble(t, func(w *world) {
		up, name := w.settled(lab.Settings{Behaviour: lab.Ignore}), w.fresh()
		w.ask(name, tAAAA)
		time.Sleep(time.Hour)
		up.set(lab.Settings{Behaviour: lab.Ignore, Hook: func(e *lab.Exchange) {
			if e.Query.Question.Type == tAAAA {
				failWith(dns.RcodeServerFailure)(e)
			}
		}})
		equal(w, "error of AAAA alone", w.ask(name, tAAAA)[0].note(), int(dns.ExtendedErrorCodeStaleAnswer))
		w.checkMerged(w.send(query(name, tA, asking(tAAAA, tHTTPS))), rfc, tHTTPS)
	})
}

// RFC 6891 §7: the OPT record tells this FORMERR from that of a server without EDNS.
func TestFormErrAboutEDNSHasAnOPT(t *testing.T) {
	bubble(t, func(w *world) {
		w.start()
		overrun := query("a.example", tA, func(m *wire.Message) { m.EDNS.Options = wire.Options{0xfe, 0, 0, 9} })
		for _, r := range w.sendRaw(localhost, unservables()["two OPTs"].query, overrun.Pack()) {
			equal(w, "rcode and OPT", fmt.Sprint(r.Rcode, r.EDNS.Present), "1 true")
		}
	})
}

// RFC 9619 §4.
func TestReplyWithTwoQuestionsIsNotBelieved(t *testing.T) {
	bubble(t, func(w *world) {
		up, name := w.upstream("192.0.2.1"), w.fresh()
		up.forward = func(q []byte) []byte {
			reply, _ := up.Answer(q, false)
			end := wire.HeaderSize + len(wire.MustName(name)) + 4
			reply[5] = 2
			return slices.Concat(reply[:end], reply[wire.HeaderSize:])
		}
		w.start()
		equal(w, "reply", w.askA(name).summary(), "SERVFAIL")
	})
}

// RFC 7901 §5.1, §5.3, §5.4 and §7.2. The lab's signatures do not verify, which
// changes nothing in the queries.
func TestChainQueries(t *testing.T) {
	type path struct {
		address    string
		supports   bool
		trustPoint bool // is ever sent
	}
	each(t, map[string]path{
		"stream":              {"tcp://192.0.2.1", true, true},
		"UDP without cookies": {"192.0.2.1", true, false},
		"no support":          {"tcp://192.0.2.1", false, false},
	}, func(w *world, c path) {
		w.options.DNSSEC.Validate = true
		up := w.upstream(c.address)
		up.hook(func(e *lab.Exchange) {
			if _, count := e.Query.EDNS.Options.Find(wire.OptionChain); count > 0 && c.supports {
				e.Reply.EDNS.Options = e.Reply.EDNS.Options.Add(wire.OptionChain, nil)
			}
		})
		w.start()
		for range 3 {
			w.askA(w.fresh())
			w.send(query(w.fresh(), tA, withCD))
			time.Sleep(time.Second)
		}
		empty, named := 0, 0
		for _, s := range up.about("") {
			data, count := s.EDNS.Options.Find(wire.OptionChain)
			switch {
			case count == 0:
			case !s.EDNS.DO() || s.Flags.Has(wire.CD):
				w.Errorf("CHAIN for %s with DO %t and flags %x", s.Question.Name, s.EDNS.DO(), s.Flags)
			case len(data) == 0:
				empty++
			default:
				named++
				equal(w, "trust point", wire.Name(data).String(), ".")
			}
		}
		equal(w, "discovery queries", empty, 1)
		equal(w, "a trust point was sent", named > 0, c.trustPoint)
	})
}
