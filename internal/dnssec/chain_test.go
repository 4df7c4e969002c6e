package dnssec

import (
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/miekg/dns"

	"mqproxy/internal/wire"
)

func (w *world) links(trustPoint string, questions ...string) []Link {
	var answers []*wire.Message
	for _, q := range questions {
		answers = append(answers, w.ask(q))
	}
	return BuildChain(context.Background(), w.fetch, wire.MustName(trustPoint), answers)
}

func zonesOf(links []Link) string {
	var zones []wire.Name
	for _, link := range links {
		zones = append(zones, link.Zone)
	}
	return fmt.Sprint(zones)
}

func TestChainLinks(t *testing.T) {
	w := newWorld(t)
	for _, c := range []struct{ trustPoint, question, zones string }{
		{".", "www.sub.deep.nsec.com. A", "[. com. nsec.com. sub.deep.nsec.com.]"},
		{"COM.", "gone.sub.deep.nsec.com. A", "[nsec.com. sub.deep.nsec.com.]"},
		{"nsec.com.", "www.nsec.com. A", "[]"},
		{".", "nsec.com. DS", "[. com.]"},
		{"com.", "www.plain.com. A", "[plain.com.]"},
		{"org.", "www.island.plain.org. A", "[plain.org.]"},
		{"org.", "www.plain.low.nsec3.org. A", "[nsec3.org. plain.low.nsec3.org.]"},
		{"com.", "away.nsec.com. A", "[nsec.com. org. nsec3.org.]"},
		{"nsec.com.", "down.nsec.com. A", "[plain.com.]"},
		{"plain.com.", "www.redirect.plain.com. A", "[org. nsec3.org.]"},
	} {
		if links := w.links(c.trustPoint, c.question, c.question); links == nil || zonesOf(links) != c.zones {
			t.Errorf("%s from %s: links %s, want %s", c.question, c.trustPoint, zonesOf(links), c.zones)
		}
	}
	for i, link := range w.links(".", "www.plain.org. A") {
		want := []string{"[DNSKEY DNSKEY RRSIG]", "[DS RRSIG DNSKEY DNSKEY RRSIG NS RRSIG]", "[NSEC RRSIG]"}[i]
		if got := typesOf(link.Records); got != want {
			t.Errorf("%s has %s, want %s", link.Zone, got, want)
		}
	}
}

func TestChainNeverHasTheParentsNS(t *testing.T) {
	w := newWorld(t)
	w.on("nsec.com. NS", unsign)
	if got := typesOf(w.links("com.", "www.nsec.com. A")[0].Records); got != "[DS RRSIG DNSKEY DNSKEY RRSIG]" {
		t.Errorf("got %s", got)
	}
}

func TestChainOutOfPath(t *testing.T) {
	w := newWorld(t)
	for _, trustPoint := range []string{"org.", "sec.com.", "x.www.nsec.com."} {
		if links := w.links(trustPoint, "www.nsec.com. A"); links != nil {
			t.Errorf("from %s: %s", trustPoint, zonesOf(links))
		}
	}
	w.wantFetches()
}

func TestChainBelowAnUnsignedZoneCostsOneLookup(t *testing.T) {
	w := newWorld(t)
	w.links("plain.com.", "a.b.ent.plain.com. A", "a.b.ent.plain.com. AAAA")
	w.wantFetches("plain.com. DNSKEY")
}

func TestChainEndsWhereAFetchFails(t *testing.T) {
	w := newWorld(t)
	for failing, zones := range map[string]string{
		". DNSKEY": "[]", "nsec.com. DS": "[. com.]", "nsec.com. DNSKEY": "[. com.]", "nsec.com. NS": "[. com. nsec.com. sub.deep.nsec.com.]",
	} {
		w.on(failing, fail)
		if got := zonesOf(w.links(".", "www.sub.deep.nsec.com. A")); got != zones {
			t.Errorf("without %s: %s, want %s", failing, got, zones)
		}
	}
}

func TestChainIsFetchedInParallel(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w, start := newWorld(t), time.Now()
		w.tamper = func(_ context.Context, m *wire.Message) {
			if m.Question.Type == dns.TypeDNSKEY {
				time.Sleep(time.Millisecond)
			}
		}
		if links := w.links(".", "away.sub.deep.nsec.com. A"); len(links) != 6 || time.Since(start) != time.Millisecond {
			t.Errorf("%s after %v", zonesOf(links), time.Since(start))
		}
	})
}

// From a cold start or from any trust point, and in any order, a whole chain
// leaves nothing to fetch.
func TestWholeChainNeedsNoFetch(t *testing.T) {
	w, rng := newWorld(t), rand.New(rand.NewPCG(7901, 0))
	warm, cases := w.validator(), honestCases()
	rng.Shuffle(len(cases), func(i, j int) { cases[i], cases[j] = cases[j], cases[i] })
	for _, c := range cases {
		for _, v := range []*Validator{w.validator(), warm} {
			m := w.ask(c.question)
			chain := w.chain(v.TrustPoint(askedOf(m.Question)), m)
			rng.Shuffle(len(chain), func(i, j int) { chain[i], chain[j] = chain[j], chain[i] })
			before := wire.CloneRecords(chain)
			got := v.Validate(t.Context(), m, chain)
			if fetched := w.fetches(); got.Status != c.status || fetched != nil {
				t.Errorf("%s: %+v after fetching %q, want %s", c.question, got, fetched, c.status)
			}
			if !slices.EqualFunc(chain, before, func(a, b wire.Record) bool { return a.Same(b) && a.TTL == b.TTL }) {
				t.Errorf("%s: the chain was changed", c.question)
			}
		}
	}
}

// askedOf returns the name whose zone answers q.
func askedOf(q wire.Question) wire.Name {
	if q.Type == dns.TypeDS {
		return q.Name.Parent()
	}
	return q.Name
}

func TestWhatAChainLacksIsFetched(t *testing.T) {
	w := newWorld(t)
	m := w.ask("www.sub.deep.nsec.com. A")
	links := w.links(".", "www.sub.deep.nsec.com. A")
	w.fetches()
	want(t, w.validator().Validate(t.Context(), m, slices.Concat(links[0].Records, links[1].Records, links[2].Records)), Secure)
	w.wantFetches("deep.nsec.com. DS DNSKEY", "sub.deep.nsec.com. DS DNSKEY")
	want(t, w.validator().Validate(t.Context(), m, slices.Concat(links[1].Records, links[2].Records, links[3].Records)), Secure)
	w.wantFetches(". DNSKEY")
}

func TestBadChainFallsBackToFetching(t *testing.T) {
	w := newWorld(t)
	for _, c := range []honestCase{{"www.nsec.com. A", Secure}, {"www.plain.org. A", Insecure}} {
		good := w.chain(wire.Root(), w.ask(c.question))
		for i, r := range good {
			chain := wire.CloneRecords(good)
			chain[i].Data[len(r.Data)-1] ^= 1
			want(t, w.validator().Validate(t.Context(), w.ask(c.question), chain), c.status)
			if fetched := w.fetches(); (fetched == nil) != (r.SetType() == dns.TypeNS) {
				t.Errorf("after damage to %v, fetched %q", r, fetched)
			}
		}
	}
}

func TestForgedChainIsNotTrusted(t *testing.T) {
	w, forger := newWorld(t), newRoot(t)
	forger.delegate("com.", signing{algorithm: dns.ED25519}, "") // the same names under other keys
	forger.delegate("nsec.com.", signing{algorithm: dns.ED25519}, commonRecords)
	forger.zones["."].zsk = newKey(".", dns.ED25519, dns.ZONE)
	forger.zones["."].add(t, forger.zones["."].zsk.String())
	forger.zones["."].ksk = forger.zones["."].zsk
	v, m := w.validator(), forger.ask("www.nsec.com. A")
	want(t, v.Validate(t.Context(), m, forger.chain(wire.Root(), m)), Bogus)
	want(t, v.Validate(t.Context(), w.ask("www.nsec.com. A"), nil), Secure)
}
