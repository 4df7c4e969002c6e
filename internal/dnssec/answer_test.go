package dnssec

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"mqproxy/internal/wire"
)

type honestCase struct {
	question string
	status   Status
}

// honestCases are questions about newWorld, with their verdicts.
func honestCases() []honestCase {
	cases := []honestCase{
		{". SOA", Secure}, {". DNSKEY", Secure}, {". DS", Secure}, {"nowhere. A", Secure},
		{"com. DS", Secure}, {"gone.com. A", Insecure}, {"plain.com. DS", Insecure}, {"plain.org. DS", Secure},
		{"www.plain.com. A", Insecure}, {"gone.plain.org. A", Insecure}, {"www.plain.org. AAAA", Insecure},
		{"away.plain.com. A", Insecure}, {"www.redirect.plain.com. A", Insecure},
		{"www.island.plain.org. A", Insecure}, {"gone.island.plain.org. A", Insecure},
	}
	for _, zone := range []string{"nsec.com.", "nsec3.org.", "optout.org."} {
		gap := Secure // an answer that rests on a name's absence
		if zone == "optout.org." {
			gap = Insecure
		}
		for _, c := range []honestCase{
			{"%s SOA", Secure}, {"%s NS", Secure}, {"%s DNSKEY", Secure}, {"%s DS", Secure}, {"%s A", Secure},
			{"www.%s A", Secure}, {"WwW.%s A", Secure}, {"mail.%s MX", Secure}, {"www.%s ANY", Secure},
			{"www.%s AAAA", Secure}, {"www.%s DS", Secure}, {"b.ent.%s A", Secure}, {"ent.%s ANY", Secure},
			{"gone.%s A", gap}, {"x.y.www.%s A", gap}, {"x.b.ent.%s A", gap}, {"zzz.%s DS", gap},
			{"x.wild.%s A", gap}, {"x.y.wild.%s A", gap}, {"*.wild.%s A", Secure}, {"x.*.wild.%s A", gap},
			{"x.wild.%s AAAA", gap}, {"real.wild.%s A", Secure}, {"x.real.wild.%s A", gap},
			{"x.walias.%s A", gap}, {"x.walias.%s AAAA", gap},
			{"alias.%s A", Secure}, {"alias.%s AAAA", Secure}, {"alias.%s CNAME", Secure}, {"alias.%s ANY", Secure},
			{"dangling.%s A", gap}, {"away.%s A", Secure}, {"down.%s A", Insecure}, {"down.%s AAAA", Insecure},
			{"www.redirect.%s A", Secure}, {"gone.redirect.%s A", Secure}, {"redirect.%s DNAME", Secure}, {"redirect.%s A", Secure},
			{"www.sub.deep.%s A", Secure}, {"gone.sub.deep.%s A", Secure}, {"deep.%s A", Secure},
			{"www.plain.low.%s A", Insecure}, {"plain.low.%s AAAA", Insecure}, {"plain.low.%s DS", gap}, {"low.%s A", gap},
		} {
			cases = append(cases, honestCase{fmt.Sprintf(c.question, zone), c.status})
		}
	}
	return cases
}

func TestHonestAnswers(t *testing.T) {
	w := newWorld(t)
	warm := w.validator()
	for _, c := range honestCases() {
		t.Run(c.question, func(t *testing.T) {
			m := w.ask(c.question)
			want(t, w.validate(m), c.status)
			if got, sent := len(m.Answer)+len(m.Authority), w.ask(c.question); got != len(sent.Answer)+len(sent.Authority) {
				t.Errorf("only %v and %v are left", m.Answer, m.Authority)
			}
			want(t, warm.Validate(t.Context(), w.ask(c.question), nil), c.status)
		})
	}
}

func TestStrippedSignaturesAreBogus(t *testing.T) {
	w := newWorld(t)
	v := w.validator()
	for _, c := range honestCases() {
		if m := w.ask(c.question); c.status == Secure {
			unsign(m)
			t.Run(c.question, func(t *testing.T) { wantBogus(t, v.Validate(t.Context(), m, nil), dns.ExtendedErrorCodeRRSIGsMissing) })
		}
	}
}

func TestSwappedRcodeIsBogus(t *testing.T) {
	w := newWorld(t)
	v := w.validator()
	for _, c := range honestCases() {
		for _, rcode := range []int{dns.RcodeSuccess, dns.RcodeNameError, dns.RcodeYXDomain} {
			if m := w.ask(c.question); c.status == Secure && m.Rcode != rcode {
				m.Rcode = rcode
				t.Run(c.question, func(t *testing.T) { want(t, v.Validate(t.Context(), m, nil), Bogus) })
			}
		}
	}
}

func TestForgedData(t *testing.T) {
	const wrong, unsigned, unproved = dns.ExtendedErrorCodeDNSBogus, dns.ExtendedErrorCodeRRSIGsMissing, dns.ExtendedErrorCodeNSECMissing
	w := newWorld(t)
	resign := func(zone string) func(*wire.Message) {
		return func(m *wire.Message) { m.Answer = w.zones[zone].sign(without(m.Answer, dns.TypeRRSIG)...) }
	}
	rename := func(name string) func(*wire.Message) {
		return func(m *wire.Message) {
			m.Question.Name = wire.MustName(name)
			for i := range m.Answer {
				m.Answer[i].Name = m.Question.Name
			}
		}
	}
	for _, c := range []struct {
		name, question string
		forge          func(*wire.Message)
		code           uint16
	}{
		{"changed address", "www.nsec.com. A", func(m *wire.Message) { m.Answer[0].Data[3]++ }, wrong},
		{"record left out", "www.nsec.com. A", func(m *wire.Message) { m.Answer = m.Answer[1:] }, wrong},
		{"record added", "www.nsec.com. A", func(m *wire.Message) { m.Answer = append(m.Answer, record("www.nsec.com. A 192.0.2.66")) }, wrong},
		{"moved to another name", "www.nsec.com. A", rename("mail.nsec.com."), wrong},
		{"moved to a shorter name", "a.b.ent.nsec.com. A", rename("ent.nsec.com."), wrong},
		{"signed by a stranger", "www.nsec.com. A", resign("nsec3.org."), unsigned},
		{"signed by a child", "www.nsec.com. A", resign("sub.deep.nsec.com."), unsigned},
		{"DS signed by its own zone", "nsec.com. DS", resign("nsec.com."), unsigned},
		{"NS signed by the parent", "nsec.com. NS", resign("com."), unsigned},
		{"signer that is no zone", "www.nsec.com. A", func(m *wire.Message) {
			m.Answer = newKey("www.nsec.com.", dns.ED25519, dns.ZONE).sign(epoch, m.Answer[0])
		}, unproved},
		{"unknown key", "www.nsec.com. A", func(m *wire.Message) { m.Answer[2].Data[2] = dns.ED448 }, dns.ExtendedErrorCodeDNSKEYMissing},
		{"one set of ANY", "www.nsec.com. ANY", func(m *wire.Message) { spoil(m.Answer, dns.TypeTXT) }, wrong},
		{"alias", "down.nsec.com. A", func(m *wire.Message) { spoil(m.Answer, dns.TypeCNAME) }, wrong},
		{"target of an insecure alias", "away.plain.com. A", func(m *wire.Message) { spoil(m.Answer, dns.TypeA) }, wrong},
		{"target left out", "away.nsec.com. A", func(m *wire.Message) { m.Answer = m.Answer[:2] }, unsigned},
		{"DNAME", "www.redirect.nsec.com. A", func(m *wire.Message) { spoil(m.Answer, dns.TypeDNAME) }, wrong},
		{"CNAME that the DNAME does not give", "www.redirect.nsec.com. A", func(m *wire.Message) {
			m.Answer[2].Data = wire.MustName("www.plain.com.")
			m.Answer = append(m.Answer[:3], w.ask("www.plain.com. A").Answer...)
		}, unsigned},
		{"wildcard without proof", "x.wild.nsec.com. A", func(m *wire.Message) { m.Authority = nil }, unproved},
		{"wildcard over a name", "x.wild.nsec.com. A", rename("real.wild.nsec.com."), unproved},
		{"wildcard below a name", "x.wild.nsec.com. A", rename("x.real.wild.nsec.com."), unproved},
		{"hashed wildcard below a name", "x.wild.nsec3.org. A", rename("x.real.wild.nsec3.org."), unproved},
		{"SOA of a denial", "gone.nsec.com. A", func(m *wire.Message) { spoil(m.Authority, dns.TypeSOA) }, wrong},
		{"NSEC of a denial", "gone.nsec.com. A", func(m *wire.Message) { spoil(m.Authority, dns.TypeNSEC) }, wrong},
		{"denial without proof", "gone.nsec3.org. A", func(m *wire.Message) { m.Authority = without(m.Authority, dns.TypeNSEC3) }, unproved},
		{"empty message", "www.nsec.com. A", func(m *wire.Message) { m.Answer = nil }, unsigned},
	} {
		t.Run(c.name, func(t *testing.T) {
			m := w.ask(c.question)
			c.forge(m)
			wantBogus(t, w.validate(m), c.code)
		})
	}
}

func TestParentCannotSignForKnownChild(t *testing.T) {
	w := newWorld(t)
	v, m := w.validator(), w.ask("www.nsec.com. A")
	want(t, v.Validate(t.Context(), m, nil), Secure)
	m.Answer = w.zones["com."].sign(m.Answer[0])
	want(t, v.Validate(t.Context(), m, nil), Bogus)
}

func TestHarmlessChanges(t *testing.T) {
	w := newWorld(t)
	for name, change := range map[string]func(*wire.Message){
		"order":     func(m *wire.Message) { slices.Reverse(m.Answer) },
		"duplicate": func(m *wire.Message) { m.Answer = append(m.Answer, m.Answer[0]) },
		"letter case": func(m *wire.Message) {
			m.Answer[0].Name, m.Answer[0].Data = wire.MustName("MAIL.nsec.COM."), record(". MX 10 mixed.EXAMPLE.").Data
			copy(m.Answer[1].Data[signerAt:], wire.MustName("NSEC.com."))
		},
		"bad signature first": func(m *wire.Message) {
			bad := wire.CloneRecords(m.Answer[1:])
			spoil(bad, dns.TypeMX)
			m.Answer = append(bad, m.Answer...)
		},
		"signature from no zone": func(m *wire.Message) {
			m.Answer = append(m.Answer, newKey("mail.nsec.com.", dns.ED25519, dns.ZONE).sign(epoch, m.Answer[0])[1])
		},
		"class ANY": func(m *wire.Message) { m.Question.Class = dns.ClassANY },
	} {
		t.Run(name, func(t *testing.T) {
			m := w.ask("mail.nsec.com. MX")
			change(m)
			want(t, w.validate(m), Secure)
		})
	}
}

func TestNameTooLongForDNAME(t *testing.T) {
	w, label := newRoot(t), strings.Repeat("x", 60)+"."
	w.delegate("test.", signing{}, "d DNAME "+strings.Repeat(label, 3))
	m := w.ask(label + label + "d.test. A")
	if m.Rcode != dns.RcodeYXDomain {
		t.Fatalf("rcode %d", m.Rcode)
	}
	want(t, w.validate(m), Secure)
	m.Question.Name = wire.MustName("short.d.test.")
	want(t, w.validate(m), Bogus)
}

func TestWhatIsNotValidated(t *testing.T) {
	w := newWorld(t)
	signatures, chaos, refused := w.ask("www.nsec.com. A"), w.ask("www.nsec.com. TXT"), w.ask("www.nsec.com. A")
	signatures.Question.Type, signatures.Answer = dns.TypeRRSIG, signatures.Answer[2:]
	chaos.Question.Class = dns.ClassCHAOS
	refused.Rcode = dns.RcodeRefused
	for _, m := range []*wire.Message{signatures, chaos, refused} {
		want(t, w.validate(m), Insecure)
	}
	w.wantFetches()
	if len(signatures.Answer) != 1 || len(refused.Answer) != 0 {
		t.Errorf("left %v for RRSIG and %v with REFUSED", signatures.Answer, refused.Answer)
	}
	signatures.Rcode = dns.RcodeNameError
	want(t, w.validate(signatures), Bogus)
}

func TestSecureAnswerLosesWhatDoesNotValidate(t *testing.T) {
	w := newWorld(t)
	m, good := w.ask("www.nsec.com. A"), w.ask("mail.nsec.com. MX").Answer
	m.Authority = append(w.ask("nsec.com. NS").Answer, record("com. NS evil.example."))
	m.Additional = slices.Concat(w.ask("www.plain.com. A").Answer, good, w.ask("x.wild.nsec.com. A").Answer, w.ask("www.nsec3.org. A").Answer)
	want(t, w.validate(m), Secure)
	if len(m.Authority) != 2 || !slices.EqualFunc(m.Additional, good, wire.Record.Same) {
		t.Errorf("kept %v and %v", m.Authority, m.Additional)
	}
	w.wantFetches(". DNSKEY", "com. DS DNSKEY", "nsec.com. DS DNSKEY")
}

func TestTTLsAreLimited(t *testing.T) {
	w := newWorld(t)
	for _, c := range []struct {
		age        int64
		sent, want uint32
	}{{0, 1 << 30, 3600}, {0, 7, 7}, {validity - 50, 3600, 50}} {
		for _, question := range []string{"www.redirect.nsec.com. A", "gone.nsec3.org. A"} {
			w.now = atEpoch(c.age)
			m := w.ask(question)
			for _, section := range [][]wire.Record{m.Answer, m.Authority} {
				for i := range section {
					section[i].TTL = c.sent
				}
			}
			want(t, w.validate(m), Secure)
			for _, r := range slices.Concat(m.Answer, m.Authority) {
				if r.TTL != c.want {
					t.Errorf("%v: want TTL %d", r, c.want)
				}
			}
		}
	}
}

func TestStrip(t *testing.T) {
	w := newWorld(t)
	nsec, referral := w.ask("www.nsec.com. AAAA"), w.ask("nsec.com. DS")
	nsec.Question.Type, nsec.Answer, nsec.Authority = dns.TypeNSEC, nsec.Authority[2:], nil
	referral.Answer, referral.Authority, referral.Additional = nil, referral.Answer, w.ask("www.nsec.com. TXT").Answer
	for m, left := range map[*wire.Message]string{
		w.ask("x.walias.nsec.com. A"): "[CNAME A A]", w.ask("gone.nsec3.org. A"): "[SOA]",
		w.ask("nsec.com. DS"): "[DS]", w.ask("nsec.com. DNSKEY"): "[DNSKEY DNSKEY]", nsec: "[NSEC]", referral: "[TXT]",
	} {
		Strip(m)
		if got := typesOf(slices.Concat(m.Answer, m.Authority, m.Additional)); got != left {
			t.Errorf("%v: left %s, want %s", m.Question, got, left)
		}
	}
}

func typesOf(records []wire.Record) string {
	var types []dns.Type
	for _, r := range records {
		types = append(types, dns.Type(r.Type))
	}
	return fmt.Sprint(types)
}
