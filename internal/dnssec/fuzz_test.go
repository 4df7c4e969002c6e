package dnssec

import (
	"context"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/miekg/dns"

	"mqproxy/internal/wire"
)

// checkSound validates any message, with its own Authority section as the chain.
// What is then called secure must be what the zones hold.
func checkSound(t *testing.T, w *world, v *Validator, packet []byte) {
	m := new(wire.Message)
	if m.Unpack(packet) != nil || m.Question.Name == nil {
		return
	}
	BuildChain(context.Background(), w.fetch, wire.Root(), []*wire.Message{m})
	result := v.Validate(context.Background(), m, wire.CloneRecords(m.Authority))
	w.fetches()
	q := m.Question
	if result.Status != Secure || !wire.IsDataType(q.Type) || isProof(q.Type) || q.Type == dns.TypeRRSIG || q.Type == dns.TypeCNAME {
		return // the test resolver is no judge of those types
	}
	truth := w.resolve(q.Name, q.Type)
	if m.Rcode != truth.Rcode {
		t.Fatalf("%v: rcode %d is secure, but the truth is %d", q, m.Rcode, truth.Rcode)
	}
	for _, r := range without(truth.Answer, dns.TypeRRSIG) {
		if !slices.ContainsFunc(m.Answer, r.Same) {
			t.Fatalf("%v: secure without %v", q, r)
		}
	}
	for _, r := range m.Answer {
		if r.Type == dns.TypeA && !slices.ContainsFunc(w.resolve(r.Name, r.Type).Answer, r.Same) {
			t.Fatalf("%v: %v is secure", q, r)
		}
	}
}

func TestDamageIsNeverSecure(t *testing.T) {
	w, rng := newWorld(t), rand.New(rand.NewPCG(4035, 6840))
	v := w.validator()
	for _, c := range honestCases() {
		for range 4 {
			packet := w.ask(c.question).Pack()
			packet[rng.IntN(len(packet))] ^= 1 << rng.IntN(8)
			checkSound(t, w, v, packet)
		}
	}
}

func FuzzValidate(f *testing.F) {
	w := newWorld(f)
	for i, c := range honestCases() {
		m := w.ask(c.question)
		if i%8 == 0 {
			m.Authority = w.chain(wire.Root(), m)
		}
		if i%4 == 0 {
			f.Add(m.Pack())
		}
	}
	f.Fuzz(func(t *testing.T, packet []byte) { checkSound(t, w, w.validator(), packet) })
}

// FuzzKey covers the key formats, which FuzzValidate cannot reach without a signature.
func FuzzKey(f *testing.F) {
	for _, algorithm := range []uint8{dns.RSASHA256, dns.ECDSAP256SHA256, dns.ECDSAP384SHA384, dns.ED25519} {
		f.Add(record(newKey(".", algorithm, dns.ZONE).String()).Data, make([]byte, 64))
	}
	f.Fuzz(func(_ *testing.T, data, signature []byte) {
		for _, k := range keysOf(&rrset{records: []*wire.Record{{Data: data}}}) {
			if verify := k.data.verifier(); verify != nil {
				verify(data, signature)
			}
		}
	})
}
