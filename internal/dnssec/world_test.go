package dnssec

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/miekg/dns"
	"go.uber.org/goleak"

	"mqproxy/internal/wire"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// A world is a tree of zones with a resolver for it, and a clock.
type world struct {
	t     testing.TB
	zones map[string]*testZone
	now   time.Time
	// tamper, if set, sees each fetched message, and may block.
	tamper func(ctx context.Context, m *wire.Message)

	mu      sync.Mutex
	fetched []string
}

// commonRecords are in each zone of newWorld below the top level.
const commonRecords = `
www A 192.0.2.1
www A 192.0.2.2
www TXT "text"
mail MX 10 MiXed.Example.
a.b.ent A 192.0.2.3
*.wild A 192.0.2.4
real.wild TXT "no address"
*.walias CNAME www
alias CNAME www
dangling CNAME gone
away CNAME www.nsec3.org.
down CNAME www.plain.com.
redirect DNAME nsec3.org.
`

func newWorld(t testing.TB) *world {
	w := newRoot(t)
	w.delegate("com.", signing{nsec3: true, optOut: true}, "")
	w.delegate("org.", signing{}, "")
	w.delegate("nsec.com.", signing{}, commonRecords)
	w.delegate("nsec3.org.", signing{nsec3: true, iterations: 2}, commonRecords)
	w.delegate("optout.org.", signing{nsec3: true, optOut: true}, commonRecords)
	w.delegate("plain.com.", signing{unsigned: true}, commonRecords)
	w.delegate("plain.org.", signing{unsigned: true}, commonRecords)
	for _, parent := range []string{"nsec.com.", "nsec3.org.", "optout.org."} {
		w.delegate("sub.deep."+parent, signing{}, commonRecords)
		w.delegate("plain.low."+parent, signing{unsigned: true}, commonRecords)
	}
	w.delegate("island.plain.org.", signing{}, commonRecords)
	return w
}

func newRoot(t testing.TB) *world {
	return &world{t: t, now: atEpoch(1000), zones: map[string]*testZone{".": newTestZone(t, ".", signing{}, "")}}
}

// delegate adds a zone, with its NS and DS records in the parent.
func (w *world) delegate(origin string, s signing, text string) *testZone {
	z := newTestZone(w.t, origin, s, text)
	parent := w.zoneOf(z.origin)
	parent.add(w.t, origin+" NS ns.invalid.")
	if !s.unsigned && !parent.unsigned {
		parent.add(w.t, z.ksk.ToDS(dns.SHA256).String())
	}
	w.zones[origin] = z
	return z
}

func (w *world) zoneOf(name wire.Name) *testZone {
	for w.zones[name.Lower().String()] == nil {
		name = name.Parent()
	}
	return w.zones[name.Lower().String()]
}

func (w *world) resolve(name wire.Name, qtype uint16) *wire.Message {
	m := &wire.Message{Flags: wire.QR, Question: wire.Question{Name: name, Type: qtype, Class: dns.ClassINET}}
	for hops := 0; name != nil && hops < 2*maxAliases; hops++ {
		z := w.zoneOf(name)
		if qtype == dns.TypeDS {
			z = w.zoneOf(name.Parent())
		}
		name = z.answer(m, name, qtype)
	}
	return m.Clone()
}

// ask resolves a question such as "www.example. A".
func (w *world) ask(question string) *wire.Message {
	name, qtype, _ := strings.Cut(question, " ")
	return w.resolve(wire.MustName(name), must(wire.ParseType(qtype)))
}

func (w *world) fetch(ctx context.Context, name wire.Name, types ...uint16) (replies []*wire.Message) {
	entry := name.String()
	for _, qtype := range types {
		entry += " " + dns.Type(qtype).String()
	}
	w.mu.Lock()
	w.fetched = append(w.fetched, entry)
	w.mu.Unlock()
	for _, qtype := range types {
		m := w.resolve(name, qtype)
		if w.tamper != nil {
			w.tamper(ctx, m)
		}
		replies = append(replies, m)
	}
	return replies
}

// fetches returns the calls of fetch since the last time, sorted.
func (w *world) fetches() []string {
	w.mu.Lock()
	defer w.mu.Unlock()
	fetched := slices.Sorted(slices.Values(w.fetched))
	w.fetched = nil
	return fetched
}

func (w *world) wantFetches(want ...string) {
	w.t.Helper()
	if got := w.fetches(); !slices.Equal(got, slices.Sorted(slices.Values(want))) {
		w.t.Errorf("fetched %q, want %q", got, want)
	}
}

// on makes fetch change its answer to one question.
func (w *world) on(question string, change func(*wire.Message)) {
	w.tamper = func(_ context.Context, m *wire.Message) {
		if fmt.Sprint(m.Question.Name, " ", dns.Type(m.Question.Type)) == question {
			change(m)
		}
	}
}

func fail(m *wire.Message) { *m = wire.Message{Question: m.Question, Rcode: dns.RcodeServerFailure} }

func (w *world) options() Options {
	return Options{Anchors: []dns.RR{w.zones["."].ksk.ToDS(dns.SHA256)}, Fetch: w.fetch, Now: func() time.Time { return w.now }}
}

func (w *world) validator() *Validator { return must(New(w.options())) }

// validate judges m with an empty cache and no chain.
func (w *world) validate(m *wire.Message) Result {
	return w.validator().Validate(context.Background(), m, nil)
}

// chain returns the Authority section of a CHAIN reply, and forgets its fetches.
func (w *world) chain(trustPoint wire.Name, m *wire.Message) []wire.Record {
	records := wire.CloneRecords(m.Authority)
	for _, link := range BuildChain(context.Background(), w.fetch, trustPoint, []*wire.Message{m}) {
		records = append(records, link.Records...)
	}
	w.fetches()
	return records
}

func want(t testing.TB, got Result, status Status) {
	t.Helper()
	if got.Status != status || (got.Reason == "") != (status == Secure || status == Insecure) {
		t.Errorf("got %+v, want %s", got, status)
	}
}

func wantBogus(t testing.TB, got Result, code uint16) {
	t.Helper()
	if got.Status != Bogus || got.Code != code {
		t.Errorf("got %+v, want bogus with code %d", got, code)
	}
}

func without(records []wire.Record, rrtype uint16) []wire.Record {
	return slices.DeleteFunc(records, func(r wire.Record) bool { return r.Type == rrtype || r.SetType() == rrtype })
}

func unsign(m *wire.Message) {
	m.Answer, m.Authority = without(m.Answer, dns.TypeRRSIG), without(m.Authority, dns.TypeRRSIG)
}

// spoil changes the last byte of each signature over one type.
func spoil(records []wire.Record, rrtype uint16) {
	for _, r := range records {
		if r.Type == dns.TypeRRSIG && r.SetType() == rrtype {
			r.Data[len(r.Data)-1] ^= 1
		}
	}
}
