package tests

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"mqproxy/capability"
	"mqproxy/internal/address"
)

// verdictOf sums up a reply as a validating resolver's client sees it.
func verdictOf(reply *dns.Msg) string {
	switch {
	case reply.Rcode == dns.RcodeServerFailure:
		return "bogus"
	case reply.AuthenticatedData:
		return "secure " + dns.RcodeToString[reply.Rcode]
	}
	return "insecure " + dns.RcodeToString[reply.Rcode]
}

// verdictCases maps each verdict to questions about the hierarchy.
func verdictCases() map[string][]string {
	cases := map[string][]string{
		"secure NOERROR": {
			". SOA", ". DNSKEY", "example. DS", "plain.example. DS", "plain.nsec3.other. DS", "www.deep.nsec.example. A",
			"www.sha1.example. A", "www.sha512.example. A", "www.p384.example. A", "www.forged.example. A",
			"www.optout.other. A", "v4.optout.other. AAAA", "www.costly.other. A", "www.proofless.example. A",
		},
		"secure NXDOMAIN": {"nowhere. A", "gone.example. A", "gone.deep.nsec.example. A"},
		"insecure NOERROR": {
			"www.plain.example. A", "v4.plain.example. AAAA", "away.plain.example. A", "www.redirect.plain.example. A",
			"www.plain.other. A", "plain.other. DS", "www.plain.nsec3.other. A", "www.island.plain.example. A",
			"www.algorithm.example. A", "www.digest.example. A", "x.wild.optout.other. A", "v4.costly.other. AAAA",
		},
		"insecure NXDOMAIN": {"gone.plain.example. A", "gone.other. A", "gone.optout.other. A", "gone.costly.other. A"},
		"bogus": {
			"www.wrongds.example. A", "www.expired.example. A", "gone.expired.example. A", "www.early.example. A",
			"www.stripped.example. A", "gone.stripped.example. A", "www.keyless.example. A",
			"x.wild.proofless.example. A",
			"www.forged.example. HTTPS", "mail.forged.example. MX", "alias.forged.example. A",
			"www.forged.other. HTTPS", "mail.forged.other. MX", "alias.forged.other. A",
			"broken.nsec.example. A", "broken.plain.example. A",
		},
	}
	for _, origin := range []string{"nsec.example.", "nsec3.other.", "knot.other."} {
		for verdict, questions := range map[string][]string{
			"secure NOERROR": {
				"%s DNSKEY", "%s DS", "www.%s A", "www.%s HTTPS", "WwW.%s AAAA", "mail.%s MX", "v4.%s AAAA", "v4.%s DS", "b.ent.%s A",
				"x.y.wild.%s A", "x.wild.%s AAAA", "alias.%s A", "alias.%s TXT", "away.%s A", "www.redirect.%s A", "v4.%s ANY",
			},
			"secure NXDOMAIN":  {"gone.%s A", "x.y.www.%s A", "dangling.%s A", "gone.redirect.%s A"},
			"insecure NOERROR": {"down.%s A", "down.%s TXT"},
		} {
			for _, q := range questions {
				cases[verdict] = append(cases[verdict], fmt.Sprintf(q, origin))
			}
		}
	}
	return cases
}

func parseQuestion(text string, do bool) *dns.Msg {
	name, qtype, _ := strings.Cut(text, " ")
	return question(name, dns.StringToType[qtype], do)
}

// learnUpstream asks, with CD so that no key is fetched, until near knows that its
// upstream supports MQTYPE and CHAIN.
func learnUpstream(t *testing.T, near *instance) {
	t.Helper()
	asked := 0
	eventually(t, "MQTYPE and CHAIN to be supported", func() bool {
		asked++
		query := question(fmt.Sprintf("n%d.wild.plain.other.", asked), dns.TypeA, false)
		query.CheckingDisabled = true
		exchange(t, near.addr, query)
		u := near.status().Upstreams[0]
		return u.MQTYPE.Verdict == capability.Supported && u.Chain.Verdict == capability.Supported
	})
}

func TestVerdictsEqualUnbounds(t *testing.T) {
	h := startHierarchy(t)
	judge, plain := h.resolver(h.anchor), h.resolver("")
	viaChain := func(resolver *server, scheme string) *instance {
		far := startProxy(t, unhurried+forwardTo(resolver.addr))
		near := startProxy(t, validating(t, h.anchor)+far.asUpstream(scheme))
		learnUpstream(t, near)
		return near
	}
	proxies := map[string]*instance{
		"without CHAIN":                      startProxy(t, validating(t, h.anchor)+forwardTo(plain.addr)),
		"with CHAIN":                         viaChain(plain, address.TCP),
		"with CHAIN over UDP":                viaChain(plain, address.UDP),
		"with CHAIN, from a strict resolver": viaChain(h.resolver(h.anchor), address.TCP),
	}
	count := 0
	for want, questions := range verdictCases() {
		for _, q := range questions {
			count++
			reference := exchange(t, judge.addr, parseQuestion(q, true))
			if got := verdictOf(reference); got != want {
				t.Errorf("%s: Unbound says %s, want %s", q, got, want)
			}
			if reply := exchange(t, plain.addr, parseQuestion(q, true)); reply.Rcode == dns.RcodeServerFailure {
				t.Errorf("%s fails even without validation", q)
			}
			for way, p := range proxies {
				reply := exchange(t, p.addr, parseQuestion(q, true))
				if verdictOf(reply) != want || !strings.HasSuffix(q, "ANY") && !slices.Equal(recordLines(reply.Answer), recordLines(reference.Answer)) {
					t.Errorf("%s %s:\n%s\nbut Unbound gives\n%s", q, way, reply, reference)
				}
			}
		}
	}
	t.Logf("%d cases", count)
	for way, p := range proxies {
		chain := p.status().Upstreams[0].Chain
		if used := chain.Successes > uint64(count/2); used != strings.HasPrefix(way, "with ") {
			t.Errorf("%s: %+v", way, chain)
		}
	}
}

func extendedErrorOf(reply *dns.Msg) *dns.EDNS0_EDE {
	for _, option := range reply.IsEdns0().Option {
		if ede, ok := option.(*dns.EDNS0_EDE); ok {
			return ede
		}
	}
	return &dns.EDNS0_EDE{}
}

func wantVerdict(t *testing.T, p *instance, query *dns.Msg, want string) *dns.Msg {
	t.Helper()
	reply := exchange(t, p.addr, query)
	if verdictOf(reply) != want {
		t.Errorf("want %s, got\n%s", want, reply)
	}
	return reply
}

func TestWhatClientsOfAValidatorSee(t *testing.T) {
	h := startHierarchy(t)
	far := startProxy(t, unhurried+forwardTo(h.resolver("").addr))
	near := startProxy(t, validating(t, h.anchor)+far.asUpstream(address.TCP))
	learnUpstream(t, near)

	t.Run("a bogus HTTPS does not spoil A", func(t *testing.T) {
		for i, reply := range askTriple(t, near.addr, "www.forged.example.", true) {
			if want := []string{"secure NOERROR", "secure NOERROR", "bogus"}[i]; verdictOf(reply) != want {
				t.Errorf("want %s, got\n%s", want, reply)
			}
		}
	})
	t.Run("the extended error fits", func(t *testing.T) {
		for q, code := range map[string]uint16{
			"www.forged.other. HTTPS": dns.ExtendedErrorCodeDNSBogus,
			"www.expired.example. A":  dns.ExtendedErrorCodeSignatureExpired,
			"www.early.example. A":    dns.ExtendedErrorCodeSignatureNotYetValid,
			"www.wrongds.example. A":  dns.ExtendedErrorCodeDNSKEYMissing,
			"www.stripped.example. A": dns.ExtendedErrorCodeRRSIGsMissing,
			"mail.forged.example. MX": dns.ExtendedErrorCodeNSECMissing,
		} {
			if got := extendedErrorOf(wantVerdict(t, near, parseQuestion(q, false), "bogus")); got.InfoCode != code || got.ExtraText == "" {
				t.Errorf("%s: %s, want code %d", q, got, code)
			}
		}
	})
	t.Run("CD passes data, to that client alone", func(t *testing.T) {
		for _, cd := range []bool{true, false, true, false} {
			query := parseQuestion("v4.expired.example. A", true)
			query.CheckingDisabled = cd
			if reply := exchange(t, near.addr, query); (len(reply.Answer) > 0) != cd || reply.AuthenticatedData {
				t.Errorf("with CD %t:\n%s", cd, reply)
			}
		}
	})
	t.Run("signatures and AD only on request", func(t *testing.T) {
		query := parseQuestion("x.wild.nsec.example. A", false)
		if reply := wantVerdict(t, near, query, "insecure NOERROR"); len(reply.Answer) != 1 || len(reply.Ns) != 0 {
			t.Errorf("without DO:\n%s", reply)
		}
		query.AuthenticatedData = true
		wantVerdict(t, near, query, "secure NOERROR")
	})
	t.Run("the chain goes no further", func(t *testing.T) {
		reply := wantVerdict(t, near, parseQuestion("www.p384.example. A", true), "secure NOERROR")
		if _, has := chainOption(reply); has || len(reply.Ns) != 0 {
			t.Errorf("got\n%s", reply)
		}
	})
}

func TestUpstreamADIsNotTrusted(t *testing.T) {
	h := startHierarchy(t)
	// This Unbound has an anchor for the island, and so sets AD on its data.
	const island = "island.plain.example."
	key := ask(t, h.stubs[island], island, dns.TypeDNSKEY).Answer[0]
	resolver, query := h.resolver(key.String()+"\n"), parseQuestion("www."+island+" A", true)
	if reply := exchange(t, resolver.addr, query); !reply.AuthenticatedData {
		t.Fatalf("Unbound sets no AD:\n%s", reply)
	}
	far := startProxy(t, unhurried+forwardTo(resolver.addr))
	near := startProxy(t, validating(t, h.anchor)+far.asUpstream(address.TCP))
	learnUpstream(t, near) // with CHAIN there is no CD, so AD does come back
	wantVerdict(t, near, query, "insecure NOERROR")
	wantVerdict(t, startProxy(t, validating(t, key.String())+forwardTo(resolver.addr)), query, "secure NOERROR")
}

// To a router that has booted into the past, every signature is from the future,
// even the root's. That is so here: the zone is signed for next year.
func TestRouterWithItsClockInThePast(t *testing.T) {
	next := time.Now().AddDate(1, 0, 0).UTC()
	root := zoneRecipe{origin: ".", algorithm: "ED25519", options: next.Format("-s 20060102150405 -e +86400")}
	records, anchor := root.sign(t, apexRecords+rootRecords+"0.pool.ntp.example. A 192.0.2.123\nwww.example. A 192.0.2.1\n")
	resolver := startUnbound(t, unboundConfig{stubs: map[string]string{".": startBIND(t, "", zone{origin: ".", records: records}).addr}})
	p := startProxy(t, validating(t, anchor)+"dnssec.insecure = ['pool.ntp.example']\n"+forwardTo(resolver.addr))

	why := extendedErrorOf(wantVerdict(t, p, parseQuestion("www.example. A", false), "bogus"))
	if why.InfoCode != dns.ExtendedErrorCodeSignatureNotYetValid || !strings.Contains(why.ExtraText, "clock") {
		t.Errorf("the error does not point to the clock: %s", why)
	}
	if reply := wantVerdict(t, p, parseQuestion("0.pool.ntp.example. A", false), "insecure NOERROR"); len(reply.Answer) != 1 {
		t.Errorf("no address for the time server:\n%s", reply)
	}
}
