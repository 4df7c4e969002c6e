package upstream

import (
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/miekg/dns"

	"mqproxy/internal/wire"
)

// forms describes queries: "+" has a cookie or padding, "o" only the caller's OPT, "-" none.
func forms(log []*seen) (text string) {
	for _, q := range log {
		_, padded := q.EDNS.Options.Find(wire.OptionPadding)
		switch {
		case padded > 0 || q.cookie() != "":
			text += "+"
		case q.EDNS.Present:
			text += "o"
		default:
			text += "-"
		}
	}
	return text
}

func rejecting(code int, dislikes func(*seen) bool) func(*seen) {
	return func(q *seen) {
		if dislikes(q) {
			q.answer(rcode(code), mismatches()["header alone"])
		} else {
			withCookies(q)
		}
	}
}

func hasOPT(q *seen) bool { return q.EDNS.Present }

func TestOldServers(t *testing.T) {
	// Each step is a plain query (p) or one with an option of the caller's (m),
	// then the forms that the server sees, then "!" if the rejection is returned.
	for name, test := range map[string]struct {
		dislikes func(*seen) bool
		steps    string
	}{
		"any OPT":             {hasOPT, "p+o- p- mo!"},
		"any option":          {func(q *seen) bool { return len(q.EDNS.Options) > 0 }, "m+o! p+o po mo!"},
		"only our option":     {func(q *seen) bool { return forms([]*seen{q}) == "+" }, "m+o mo po"},
		"the caller's option": {func(q *seen) bool { return q.option(20) != nil }, "m+o! p+"},
		"everything":          {func(*seen) bool { return true }, "p+o-! p+o-!"},
	} {
		t.Run(name, func(t *testing.T) {
			each(t, "udp tls https", func(t *testing.T, scheme string) {
				s := serve(t, scheme, func(q *seen) {
					if !q.EDNS.Present && test.dislikes(q) {
						q.answer(rcode(dns.RcodeFormatError))
					} else {
						rejecting(dns.RcodeFormatError, test.dislikes)(q)
					}
				})
				u := patient(s.client())
				for step := range strings.FieldsSeq(test.steps) {
					before := len(s.seen())
					var edits []func(*wire.Message)
					if step[0] == 'm' {
						edits = append(edits, withOption(20, []byte{0, 28}))
					}
					rejected := rejects(ask(t, u, edits...).Rcode)
					got := step[:1] + forms(s.seen()[before:])
					if rejected {
						got += "!"
					}
					equal(t, "step", got, step)
				}
			})
		})
	}
}

func TestAKnownCookieOrPaddingIsNotBlamed(t *testing.T) {
	each(t, "udp tls", func(t *testing.T, scheme string) {
		s := serve(t, scheme, withCookies)
		u := patient(s.client())
		ask(t, u)
		s.play(func(q *seen) { q.answer(cookieFor(q), rcode(dns.RcodeFormatError)) })
		equal(t, "rcode", ask(t, u, withOption(20, []byte{0, 28})).Rcode, dns.RcodeFormatError)
		equal(t, "forms", forms(s.seen()), "++")
		s.play(func(q *seen) { q.answer(cookieFor(q), rcode(dns.RcodeNotImplemented)) })
		equal(t, "rcode", ask(t, u).Rcode, dns.RcodeNotImplemented)
		equal(t, "forms", forms(s.seen()), "+++")
	})
}

func TestQUICKeepsItsPadding(t *testing.T) {
	s := serve(t, "quic", rejecting(dns.RcodeFormatError, hasOPT))
	equal(t, "rcode", ask(t, patient(s.client())).Rcode, dns.RcodeFormatError)
	equal(t, "forms", forms(s.seen()), "+")
}

func TestAnOldServerIsForgotten(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := simulate(t, "tcp://192.0.2.1", rejecting(dns.RcodeNotImplemented, hasOPT))
		u := s.client()
		ask(t, u)
		ask(t, u)
		time.Sleep(toleranceMemory)
		ask(t, u)
		u.Reset()
		ask(t, u)
		equal(t, "forms", forms(s.seen()), "o--o-o-")
	})
}

func TestABareRejectionNeedsAnOPTToBlame(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		u := simulate(t, "192.0.2.1", rejecting(dns.RcodeFormatError, func(*seen) bool { return true })).client()
		p := send(t, u, query("a.example", withoutEDNS))
		synctest.Wait()
		equal(t, "believed", p.ended(), false)
	})
}
