package mqtype

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"mqproxy/internal/wire"
)

// records reads zone-file lines. "NAME RRSIG TYPE LABELS SIGNER" is short for a signature.
func records(t testing.TB, lines ...string) (out []wire.Record) {
	t.Helper()
	for _, line := range lines {
		if f := strings.Fields(line); f[1] == "RRSIG" {
			line = fmt.Sprintf("%s RRSIG %s 13 %s 300 20400101000000 20200101000000 1 %s AAAA", f[0], f[2], f[3], f[4])
		}
		rr, err := dns.NewRR(line)
		if err != nil {
			t.Fatal(err)
		}
		r, err := wire.FromRR(rr)
		if err != nil {
			t.Fatal(err)
		}
		out = append(out, r)
	}
	return out
}

func message(name string, qtype uint16, answer, authority []wire.Record) *wire.Message {
	return &wire.Message{
		Flags: wire.QR | wire.RA, Question: wire.Question{Name: wire.MustName(name), Type: qtype, Class: dns.ClassINET},
		Answer: answer, Authority: authority,
	}
}

func always(*wire.Message, []uint16) bool { return true }

func sameSection(a, b []wire.Record) bool {
	return len(a) == len(b) && !slices.ContainsFunc(a, func(r wire.Record) bool { return !slices.ContainsFunc(b, r.Same) })
}

// expectSplit checks each section as a set, and the order of the answer's RRsets.
func expectSplit(t *testing.T, merged *wire.Message, answers ...*wire.Message) {
	t.Helper()
	for _, want := range answers {
		var got wire.Message
		Split(&got, merged, want.Question.Type)
		if got.Rcode != want.Rcode || !got.Question.Equal(want.Question) || !slices.EqualFunc(got.Answer, want.Answer, sameSet) ||
			!sameSection(got.Answer, want.Answer) || !sameSection(got.Authority, want.Authority) || !sameSection(got.Additional, want.Additional) {
			t.Fatalf("%s %s\n got %v | %v | %v\nwant %v | %v | %v", want.Question.Name, dns.Type(want.Question.Type),
				got.Answer, got.Authority, got.Additional, want.Answer, want.Authority, want.Additional)
		}
	}
}
