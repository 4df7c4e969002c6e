package dnssec

import (
	"context"
	"encoding/base64"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/miekg/dns"

	"mqproxy/internal/wire"
)

func TestAlgorithms(t *testing.T) {
	for _, algorithm := range []uint8{dns.RSASHA1, dns.RSASHA1NSEC3SHA1, dns.RSASHA256, dns.RSASHA512, dns.ECDSAP256SHA256, dns.ECDSAP384SHA384, dns.ED25519} {
		t.Run(dns.AlgorithmToString[algorithm], func(t *testing.T) {
			w := newRoot(t)
			w.delegate("test.", signing{algorithm: algorithm}, commonRecords)
			m := w.ask("www.test. A")
			want(t, w.validate(m), Secure)
			spoil(m.Answer, dns.TypeA)
			wantBogus(t, w.validate(m), dns.ExtendedErrorCodeDNSBogus)
			m.Answer[2].Data = m.Answer[2].Data[:signerAt+len("\x04test\x00")]
			wantBogus(t, w.validate(m), dns.ExtendedErrorCodeDNSBogus)
		})
	}
}

func TestDSSets(t *testing.T) {
	unknown := "test. DS 1 200 2 " + strings.Repeat("00", 32) + "\n"
	digest := func(k testKey, digestType uint8) string { return k.ToDS(digestType).String() + "\n" }
	stranger := newKey("test.", dns.ED25519, dns.ZONE|dns.SEP)
	for _, c := range []struct {
		name   string
		ds     func(z *testZone) string
		status Status
	}{
		{"SHA-1", func(z *testZone) string { return digest(z.ksk, dns.SHA1) }, Secure},
		{"SHA-384", func(z *testZone) string { return digest(z.ksk, dns.SHA384) }, Secure},
		{"spare key", func(z *testZone) string { return digest(stranger, dns.SHA256) + digest(z.ksk, dns.SHA256) }, Secure},
		{"unknown beside known", func(z *testZone) string { return unknown + digest(z.ksk, dns.SHA256) }, Secure},
		{"unknown algorithm", func(*testZone) string { return unknown }, Insecure},
		{"unknown digest", func(*testZone) string { return "test. DS 1 15 200 00" }, Insecure},
		{"wrong key", func(*testZone) string { return digest(stranger, dns.SHA256) }, Bogus},
		{"key that does not sign the keys", func(z *testZone) string { return digest(z.zsk, dns.SHA256) }, Bogus},
		{"no retreat to unknown", func(*testZone) string { return unknown + digest(stranger, dns.SHA256) }, Bogus},
		{"no retreat to SHA-1", func(z *testZone) string { return digest(z.ksk, dns.SHA1) + digest(stranger, dns.SHA256) }, Bogus},
		{"short RSA key", func(z *testZone) string { return digest(publishRSA(t, z, "\x01\x03", 64), dns.SHA256) }, Insecure},
		{"huge exponent", func(z *testZone) string { return digest(publishRSA(t, z, "\x05\x01\x00\x00\x00\x01", 128), dns.SHA256) }, Insecure},
		{"no retreat to a short key", func(z *testZone) string {
			return digest(publishRSA(t, z, "\x01\x03", 64), dns.SHA256) + digest(stranger, dns.SHA256)
		}, Bogus},
	} {
		t.Run(c.name, func(t *testing.T) {
			w := newRoot(t)
			z := w.delegate("test.", signing{}, commonRecords)
			w.zones["."].remove("test.", dns.TypeDS)
			w.zones["."].add(t, c.ds(z))
			want(t, w.validate(w.ask("www.test. A")), c.status)
		})
	}
}

func publishRSA(t *testing.T, z *testZone, exponent string, modulusSize int) testKey {
	k := *z.ksk.DNSKEY
	k.Algorithm, k.PublicKey = dns.RSASHA256, base64.StdEncoding.EncodeToString([]byte(exponent+strings.Repeat("\xff", modulusSize)))
	z.add(t, k.String())
	return testKey{DNSKEY: &k}
}

func TestKeysThatMayNotSign(t *testing.T) {
	for _, c := range []struct {
		flags, entryCode uint16
	}{{dns.SEP, dns.ExtendedErrorCodeNoZoneKeyBitSet}, {dns.ZONE | dns.SEP | dns.REVOKE, dns.ExtendedErrorCodeDNSKEYMissing}} {
		w := newRoot(t)
		z := w.delegate("data.", signing{}, commonRecords)
		z.zsk = newKey("data.", dns.ED25519, c.flags)
		z.add(t, z.zsk.String())
		z = w.delegate("entry.", signing{}, commonRecords)
		z.ksk = newKey("entry.", dns.ED25519, c.flags)
		z.add(t, z.ksk.String())
		w.zones["."].remove("entry.", dns.TypeDS)
		w.zones["."].add(t, z.ksk.ToDS(dns.SHA256).String())
		wantBogus(t, w.validate(w.ask("www.data. A")), dns.ExtendedErrorCodeDNSKEYMissing)
		wantBogus(t, w.validate(w.ask("www.entry. A")), c.entryCode)
	}
}

func TestBrokenPath(t *testing.T) {
	w := newWorld(t)
	empty := func(m *wire.Message) { m.Answer, m.Authority = nil, nil }
	replay := func(question string) func(*wire.Message) {
		return func(m *wire.Message) { m.Answer, m.Authority = nil, w.ask(question).Authority }
	}
	for _, c := range []struct {
		name, on string
		change   func(*wire.Message)
		status   Status
	}{
		{"root keys fail", ". DNSKEY", fail, Unavailable},
		{"DS fails", "com. DS", fail, Unavailable},
		{"keys fail", "nsec.com. DNSKEY", fail, Unavailable},
		{"root keys unsigned", ". DNSKEY", unsign, Bogus},
		{"DS unsigned", "nsec.com. DS", unsign, Bogus},
		{"DS changed", "nsec.com. DS", func(m *wire.Message) { m.Answer[0].Data[2] = 200 }, Bogus},
		{"DS left out", "nsec.com. DS", empty, Bogus},
		{"keys left out", "nsec.com. DNSKEY", empty, Bogus},
		{"key added", "nsec.com. DNSKEY", func(m *wire.Message) {
			m.Answer = append(m.Answer, record(newKey("nsec.com.", dns.ED25519, dns.ZONE).String()))
		}, Bogus},
		{"another name's opt-out", "nsec.com. DS", replay("plain.com. DS"), Bogus},
		{"the child's own NSEC", "nsec.com. DS", replay("nsec.com. A"), Bogus},
		{"a forged unsigned delegation", "com. DS", func(m *wire.Message) {
			m.Answer, m.Authority = nil, w.zones["."].proofs(m.Question.Name)
			m.Authority[0] = record("com. NSEC org. NS RRSIG NSEC")
		}, Bogus},
	} {
		t.Run(c.name, func(t *testing.T) {
			v, m := w.validator(), w.ask("www.nsec.com. A")
			w.on(c.on, c.change)
			want(t, v.Validate(t.Context(), m, nil), c.status)
			unsign(m)
			want(t, v.Validate(t.Context(), m, nil), c.status)
			w.tamper = nil
			want(t, v.Validate(t.Context(), w.ask("www.nsec.com. A"), nil), Secure) // no failure is remembered
		})
	}
}

func TestFailureAtANameThatIsNoCutIsPassedOver(t *testing.T) {
	w := newWorld(t)
	w.on("deep.nsec.com. DS", fail)
	want(t, w.validate(w.ask("www.sub.deep.nsec.com. A")), Secure)
	w.on("low.nsec.com. DS", fail)
	want(t, w.validate(w.ask("www.plain.low.nsec.com. A")), Insecure)
}

func TestMissingKeysTakeOneRoundTrip(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const roundTrip = 50 * time.Millisecond
		w := newWorld(t)
		w.tamper = func(_ context.Context, m *wire.Message) {
			if m.Question.Type == dns.TypeDNSKEY {
				time.Sleep(roundTrip)
			}
		}
		v, start := w.validator(), time.Now()
		want(t, v.Validate(t.Context(), w.ask("away.sub.deep.nsec.com. A"), nil), Secure)
		if took := time.Since(start); took != roundTrip {
			t.Errorf("took %v", took)
		}
		w.wantFetches(". DNSKEY", "com. DS DNSKEY", "nsec.com. DS DNSKEY", "deep.nsec.com. DS DNSKEY",
			"sub.deep.nsec.com. DS DNSKEY", "org. DS DNSKEY", "nsec3.org. DS DNSKEY")
		want(t, v.Validate(t.Context(), w.ask("gone.nsec.com. A"), nil), Secure)
		w.wantFetches()
		want(t, v.Validate(t.Context(), w.ask("www.plain.com. A"), nil), Insecure)
		w.wantFetches("plain.com. DS DNSKEY", "www.plain.com. DS DNSKEY")
		want(t, v.Validate(t.Context(), w.ask("mail.plain.com. A"), nil), Insecure)
		w.wantFetches()
	})
}

func TestSilentServers(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const timeout = 4 * time.Second
		w := newWorld(t)
		w.tamper = func(ctx context.Context, m *wire.Message) {
			if m.Question.Type == dns.TypeDNSKEY && m.Question.Name.Labels() >= 2 {
				<-ctx.Done()
				fail(m)
			}
		}
		for _, c := range []struct {
			honestCase
			took time.Duration
		}{{honestCase{"www.plain.com. A", Insecure}, patience}, {honestCase{"www.nsec.com. A", Unavailable}, timeout}} {
			ctx, cancel := context.WithTimeout(t.Context(), timeout)
			start := time.Now()
			want(t, w.validator().Validate(ctx, w.ask(c.question), nil), c.status)
			if took := time.Since(start); took != c.took {
				t.Errorf("%s took %v, want %v", c.question, took, c.took)
			}
			cancel()
		}
	})
}

func TestAnchorBelowTheRoot(t *testing.T) {
	w := newWorld(t)
	o := w.options()
	o.Anchors = []dns.RR{w.zones["island.plain.org."].ksk.DNSKEY}
	v := must(New(o))
	for _, c := range []honestCase{{"www.island.plain.org. A", Secure}, {"island.plain.org. DS", Insecure}, {"www.nsec.com. A", Insecure}} {
		want(t, v.Validate(t.Context(), w.ask(c.question), nil), c.status)
	}
	w.wantFetches("island.plain.org. DNSKEY")

	// An unsigned DNAME above the anchor is no way around it.
	m := w.ask("www.island.plain.org. A")
	m.Answer = append([]wire.Record{record("plain.org. DNAME example."), record("www.island.plain.org. CNAME www.island.example.")}, record("www.island.example. A 192.0.2.66"))
	want(t, v.Validate(t.Context(), m, nil), Bogus)
}

func TestInsecureDomains(t *testing.T) {
	w := newWorld(t)
	o := w.options()
	o.Insecure = []wire.Name{wire.MustName("NSEC.com"), wire.MustName("www.nsec3.org")}
	o.Anchors = append(o.Anchors, w.zones["sub.deep.nsec.com."].ksk.DNSKEY)
	v := must(New(o))
	for _, question := range []string{"www.nsec.com. A", "gone.nsec.com. A", "nsec.com. DS", "away.nsec.com. A"} {
		m := w.ask(question)
		want(t, v.Validate(t.Context(), m, nil), Insecure)
		unsign(m)
		want(t, v.Validate(t.Context(), m, nil), Insecure)
	}
	w.wantFetches()
	want(t, v.Validate(t.Context(), w.ask("www.sub.deep.nsec.com. A"), nil), Secure)
	if got := v.TrustPoint(wire.MustName("www.nsec.com")); got != nil {
		t.Errorf("trust point %s", got)
	}
}

func TestClock(t *testing.T) {
	w := newWorld(t)
	v := w.validator()
	at := func(seconds int64) Result {
		w.now = atEpoch(seconds)
		return v.Validate(t.Context(), w.ask("www.nsec.com. A"), nil)
	}
	wantBogus(t, at(-epoch), dns.ExtendedErrorCodeSignatureNotYetValid) // a router that has just booted
	wantBogus(t, at(-1), dns.ExtendedErrorCodeSignatureNotYetValid)
	want(t, at(0), Secure)
	want(t, at(validity), Secure)
	wantBogus(t, at(validity+1), dns.ExtendedErrorCodeSignatureExpired)

	w = newRoot(t)
	w.zones["."].inception, w.now = 1<<32-100, time.Unix(1<<32+100, 0)
	want(t, w.validate(w.ask(". SOA")), Secure) // the fields wrap around in 2106
}

func TestTrustPoint(t *testing.T) {
	w := newWorld(t)
	v := w.validator()
	check := func(name, want string) {
		t.Helper()
		if got := v.TrustPoint(wire.MustName(name)).String(); got != want {
			t.Errorf("%v: trust point of %s is %s, want %s", w.now, name, got, want)
		}
	}
	learn := func() {
		w.now = atEpoch(1000)
		want(t, v.Validate(t.Context(), w.ask("down.nsec.com. A"), nil), Insecure)
	}
	w.on("nsec.com. DS", func(m *wire.Message) { m.Answer[0].TTL = 60 })
	check("www.nsec.com", ".")
	learn()
	check("x.WWW.NSEC.com", "nsec.com.")
	check("www.plain.com", "plain.com.")
	check("other.com", "com.")
	w.now = atEpoch(1059)
	check("www.nsec.com", "nsec.com.")
	w.now = atEpoch(1060)
	check("www.nsec.com", "com.")
	w.now = atEpoch(1000 + 3600)
	check("www.plain.com", ".")
	learn()
	w.now = atEpoch(999) // the clock is set back
	check("www.nsec.com", ".")
	learn()
	v.Flush()
	check("www.nsec.com", ".")
}

func TestKeysWithTTLZero(t *testing.T) {
	w := newWorld(t)
	w.on(". DNSKEY", func(m *wire.Message) { m.Answer[0].TTL = 0 })
	v := w.validator()
	for range 2 {
		want(t, v.Validate(t.Context(), w.ask("alias.nsec.com. A"), nil), Secure)
		w.wantFetches(". DNSKEY", "com. DS DNSKEY", "nsec.com. DS DNSKEY")
	}
}

func TestCacheIsBounded(t *testing.T) {
	c, popular := newZoneCache(), &zone{name: wire.MustName("popular"), until: 1}
	c.add(popular)
	for i := range 20000 {
		c.add(&zone{name: wire.MustName(fmt.Sprint("scan", i%15000)), until: 1})
		if c.closest(popular.name, popular.name, 0) == nil || c.bytes > maxCacheBytes || len(c.byName) != c.recent.Len() {
			t.Fatalf("after %d zones: %d bytes, %d entries", i, c.bytes, len(c.byName))
		}
	}
}

// countChecks judges m, and returns the number of signature checks too.
func countChecks(v *Validator, m *wire.Message, chain []wire.Record) (int, error) {
	c := v.begin(context.Background(), chain)
	defer c.lookups.stop()
	_, err := c.judge(m)
	return c.checks, err
}

func TestSiblingsShareTheWork(t *testing.T) {
	w := newWorld(t)
	v, m := w.validator(), w.ask("www.sub.deep.nsec.com. A")
	chain, checks := w.chain(wire.Root(), m), make([]int, 8)
	var wg sync.WaitGroup
	for i := range checks {
		wg.Go(func() { checks[i] = must(countChecks(v, m.Clone(), chain)) })
	}
	wg.Wait()
	total := 0
	for _, n := range checks {
		total += n
	}
	if want := 7 + len(checks); total != want { // four DNSKEY sets, three DS sets, and each answer
		t.Errorf("%d signature checks, want %d", total, want)
	}
}

func TestCollidingKeyTags(t *testing.T) {
	for keys, reason := range map[int]string{maxKeys - 2: "too many signature checks", maxKeys: "more than 32 keys"} {
		w := newRoot(t)
		z := w.delegate("test.", signing{}, commonRecords)
		for i := range keys { // swapping two 16-bit words keeps the tag
			twin := record(z.zsk.String())
			for j := range 2 {
				a, b := fixedFields+2*(i%4)+j, fixedFields+8+2*(i/4)+j
				twin.Data[a], twin.Data[b] = twin.Data[b], twin.Data[a]
			}
			z.records = append(z.records, twin)
		}
		m := w.ask("www.test. A")
		spoil(m.Answer, dns.TypeA)
		m.Answer = append(m.Answer, slices.Repeat(m.Answer[2:], 300)...)
		checks, err := countChecks(w.validator(), m, nil)
		if err == nil || !strings.Contains(err.Error(), reason) || checks > 3+maxSetChecks {
			t.Errorf("%d keys: %d checks, error %v", keys, checks, err)
		}
	}
}

func TestWorkPerAnswerIsBounded(t *testing.T) {
	w := newRoot(t)
	z := w.delegate("test.", signing{}, "loop CNAME loop")
	for i := range 2 * maxChecks {
		z.add(t, fmt.Sprintf(`many TYPE%d \# 1 00`, 1000+i))
	}
	if checks, err := countChecks(w.validator(), w.ask("many.test. ANY"), nil); err == nil || checks != maxChecks {
		t.Errorf("%d checks, error %v", checks, err)
	}
	want(t, w.validate(w.ask("loop.test. A")), Bogus)

	w.fetches()
	m := w.ask(strings.Repeat("x.", 120) + "test. A")
	unsign(m)
	want(t, w.validate(m), Bogus)
	if got := len(slices.DeleteFunc(w.fetches(), func(f string) bool { return !strings.HasSuffix(f, "DNSKEY") })); got != maxLookups {
		t.Errorf("%d lookups", got)
	}
}
