package mqtype

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"mqproxy/internal/wire"
)

// A scenario is a random name with its alias chain, from which the standalone
// answer for each type follows.
type scenario struct {
	t             testing.TB
	signed, nsec3 bool
	name, end     string
	chain, proofs []string // of the aliases
	wildcard      bool     // the end is expanded from one
	missing       bool
	holds         map[uint16]bool
}

func (s *scenario) zone(name string) string { return wire.MustName(name).Suffix(2).String() }

func (s *scenario) set(name, rrtype string, wildcard bool, data ...string) (lines []string) {
	for _, d := range data {
		lines = append(lines, name+" "+rrtype+" "+d)
	}
	labels := dns.CountLabel(name)
	if wildcard {
		labels--
	}
	if s.signed {
		lines = append(lines, fmt.Sprint(name, " RRSIG ", rrtype, " ", labels, " ", s.zone(name)))
	}
	return lines
}

// proof returns a record that matches name, or else just covers it.
func (s *scenario) proof(name string, covers bool) []string {
	if !s.signed {
		return nil
	}
	if !s.nsec3 {
		label, parent, _ := strings.Cut(name, ".")
		if covers {
			return s.set(label[:len(label)-1]+"."+parent, "NSEC", false, label+"0."+parent+" TXT")
		}
		return s.set(name, "NSEC", strings.HasPrefix(name, "*"), `\000.`+name+" TXT")
	}
	hash := dns.HashName(name, dns.SHA1, 1, "ab")
	owner := hash
	if covers {
		owner = hash[:20] + strings.Repeat("0", 12)
	}
	next := hash[:20] + strings.Repeat("V", 12)
	return s.set(owner+"."+s.zone(name), "NSEC3", false, "1 0 1 ab "+next+" TXT")
}

func newScenario(t testing.TB, random *rand.Rand) *scenario {
	chance := func(n int) bool { return random.IntN(n) == 0 }
	s := &scenario{t: t, signed: !chance(3), nsec3: chance(2), wildcard: chance(3), missing: chance(6), holds: map[uint16]bool{}}
	place := func(hop int) string { return fmt.Sprintf("host%d.sub%d.zone%d.test.", hop, hop, random.IntN(3)) }
	s.name = place(0)
	s.end = s.name
	for hop := range random.IntN(4) {
		target := place(hop + 1)
		if label, parent, _ := strings.Cut(s.end, "."); chance(3) {
			_, to, _ := strings.Cut(target, ".")
			target = label + "." + to
			s.chain = append(append(s.chain, s.set(parent, "DNAME", false, to)...), s.end+" CNAME "+target)
		} else {
			wildcard := chance(3)
			if s.chain = append(s.chain, s.set(s.end, "CNAME", wildcard, target)...); wildcard {
				s.proofs = append(s.proofs, s.proof(s.end, true)...)
			}
		}
		s.end = target
	}
	for _, qtype := range sampleTypes {
		s.holds[qtype] = !s.missing && chance(2)
	}
	return s
}

var (
	sampleTypes = []uint16{dns.TypeA, dns.TypeAAAA, dns.TypeHTTPS, dns.TypeMX, 4242}
	sampleData  = map[uint16][]string{
		dns.TypeA: {"192.0.2.1", "192.0.2.2"}, dns.TypeAAAA: {"2001:db8::1"}, dns.TypeHTTPS: {"1 svc.other.test."},
		dns.TypeMX: {"10 mail.other.test."}, 4242: {`\# 2 c00c`},
	}
	sampleAdditional = map[uint16]string{dns.TypeHTTPS: "svc.other.test.", dns.TypeMX: "mail.other.test."}
)

func (s *scenario) answer(qtype uint16) *wire.Message {
	answer, authority := slices.Clone(s.chain), slices.Clone(s.proofs)
	var additional []string
	_, parent, _ := strings.Cut(s.end, ".")
	if s.wildcard || s.missing {
		authority = append(authority, s.proof(s.end, true)...)
	}
	if s.holds[qtype] {
		answer = append(answer, s.set(s.end, dns.Type(qtype).String(), s.wildcard, sampleData[qtype]...)...)
		if target := sampleAdditional[qtype]; target != "" {
			additional = s.set(target, "A", false, "192.0.2.9")
		}
	} else {
		authority = append(authority, s.set(s.zone(s.end), "SOA", false, "ns. admin. 1 2 3 4 5")...)
		if s.wildcard || s.missing {
			authority = slices.Concat(authority, s.proof(parent, false), s.proof("*."+parent, false))
		} else {
			authority = append(authority, s.proof(s.end, false)...)
		}
	}
	m := message(s.name, qtype, records(s.t, answer...), records(s.t, authority...))
	if m.Additional = records(s.t, additional...); s.missing {
		m.Rcode = dns.RcodeNameError
	}
	return m
}

func (s *scenario) merged(random *rand.Rand) (merged *wire.Message, answers []*wire.Message) {
	for _, i := range random.Perm(len(sampleTypes))[:2+random.IntN(4)] {
		answers = append(answers, s.answer(sampleTypes[i]))
	}
	merged = answers[0].Clone()
	if listed := Merge(merged, answers[1:], always); len(listed) != len(answers)-1 {
		s.t.Fatalf("only %v were merged", listed)
	}
	for _, section := range [][]wire.Record{merged.Answer, merged.Authority, merged.Additional} {
		random.Shuffle(len(section), func(i, j int) { section[i], section[j] = section[j], section[i] })
	}
	return merged, answers
}

func TestSplitUndoesMerge(t *testing.T) {
	random := rand.New(rand.NewPCG(10029, 1))
	for range 1000 {
		merged, answers := newScenario(t, random).merged(random)
		var received, cleaned wire.Message
		if err := received.Unpack(merged.Pack()); err != nil {
			t.Fatal(err)
		}
		expectSplit(t, &received, answers...)
		if want := answers[0]; Clean(&cleaned, want) != (len(want.Answer) > 0 && want.Answer[len(want.Answer)-1].SetType() == want.Question.Type) ||
			!sameSection(cleaned.Answer, want.Answer) || !sameSection(cleaned.Authority, want.Authority) || !sameSection(cleaned.Additional, want.Additional) {
			t.Fatalf("Clean changes a clean answer: got %v, want %v", cleaned, want)
		}
	}
}

func TestSplitAtAZoneCut(t *testing.T) {
	ds := message("child.test", dns.TypeDS, nil, records(t, "test. SOA ns. admin. 1 2 3 4 5",
		"child.test. NSEC d.test. NS RRSIG NSEC", "child.test. RRSIG NSEC 2 test."))
	txt := message("child.test", dns.TypeTXT, nil, records(t, "child.test. SOA ns. admin. 1 2 3 4 5",
		"child.test. NSEC a.child.test. NS SOA RRSIG NSEC", "child.test. RRSIG NSEC 2 child.test."))
	soa := message("child.test", dns.TypeSOA, records(t, "child.test. SOA ns. admin. 1 2 3 4 5"), nil)
	merged := ds.Clone()
	Merge(merged, []*wire.Message{txt, soa}, always)
	expectSplit(t, merged, ds, txt, soa)
	slices.Reverse(merged.Authority)
	expectSplit(t, merged, ds, txt, soa)
}

func TestSplitGivesTheNSSetToTheDataAlone(t *testing.T) {
	a := message("www.test", dns.TypeA, records(t, "www.test. A 192.0.2.1"), records(t, "test. NS ns.test."))
	a.Additional = records(t, "ns.test. A 192.0.2.53")
	aaaa := message("www.test", dns.TypeAAAA, nil, records(t, "test. SOA ns. admin. 1 2 3 4 5"))
	merged := a.Clone()
	Merge(merged, []*wire.Message{aaaa}, always)
	expectSplit(t, merged, a, aaaa)
}

func TestDenialWithoutSOADoesNotBecomeAReferral(t *testing.T) {
	a := message("www.test", dns.TypeA, records(t, "www.test. A 192.0.2.1"), records(t, "test. NS ns.test."))
	expectSplit(t, a, a, message("www.test", dns.TypeAAAA, nil, nil))
}

func TestSplitDropsWhatAServerRepeats(t *testing.T) {
	random := rand.New(rand.NewPCG(10029, 2))
	for range 100 {
		merged, answers := newScenario(t, random).merged(random)
		merged.Answer, merged.Authority = nil, nil
		for _, answer := range answers {
			merged.Answer, merged.Authority = append(merged.Answer, answer.Answer...), append(merged.Authority, answer.Authority...)
		}
		expectSplit(t, merged, answers...)
	}
}

func TestSplitStopsAtAnAliasThatWasAskedFor(t *testing.T) {
	alias := message("a.test", dns.TypeCNAME, records(t, "a.test. CNAME b.test."), nil)
	loop := message("a.test", dns.TypeA, records(t, "a.test. CNAME b.test.", "b.test. CNAME a.test."), nil)
	expectSplit(t, loop, alias, loop)
}

// FuzzSplit checks that any reply splits into a part of itself, which splits into the same again.
func FuzzSplit(f *testing.F) {
	random := rand.New(rand.NewPCG(1, 1))
	for range 20 {
		merged, answers := newScenario(f, random).merged(random)
		f.Add(merged.Pack(), answers[1].Question.Type)
	}
	f.Fuzz(func(t *testing.T, b []byte, qtype uint16) {
		var m, part, again wire.Message
		if m.Unpack(b) != nil || m.Question.Name == nil {
			return
		}
		Clean(&part, &m)
		positive := Split(&part, &m, qtype)
		for _, r := range slices.Concat(part.Answer, part.Authority, part.Additional) {
			if !slices.ContainsFunc(slices.Concat(m.Answer, m.Authority, m.Additional), r.Same) {
				t.Fatalf("%v is not from the reply", r)
			}
		}
		if wire.IsDataType(qtype) && (Split(&again, &part, qtype) != positive || !slices.EqualFunc(again.Answer, part.Answer, wire.Record.Same)) {
			t.Fatalf("%v splits into %v", part.Answer, again.Answer)
		}
	})
}
