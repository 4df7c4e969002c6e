package measure

import (
	"context"
	"errors"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/miekg/dns"
	"go.uber.org/goleak"

	"mqproxy/internal/lab"
	"mqproxy/internal/mqtype"
	"mqproxy/internal/wire"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const roundTrip = 40 * time.Millisecond

// A distant resolver is one round trip away.
type distant struct {
	lab.Resolver
	cut bool // the last byte of each merged reply is lost
}

func (d *distant) Exchange(ctx context.Context, query []byte) ([]byte, error) {
	reply, _ := d.Answer(query, true)
	var arrival <-chan time.Time
	if reply != nil {
		arrival = time.After(roundTrip)
	}
	if d.cut && d.Counts().Queries == 1 {
		reply = reply[:len(reply)-1]
	}
	select {
	case <-arrival:
		return reply, nil
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

func resolver(s lab.Settings) *distant {
	d := new(distant)
	d.Set(s)
	return d
}

func triple(name string) Request {
	return Request{Name: wire.MustName(name), Types: []uint16{dns.TypeA, dns.TypeAAAA, dns.TypeHTTPS}, DO: true, Timeout: time.Second}
}

func checkAnswers(t *testing.T, request Request, result *Result) {
	t.Helper()
	for i, a := range result.Answers {
		want := lab.Lookup(request.Name, request.Types[i], true)
		if a.Err != nil || a.Message.Rcode != want.Rcode || !slices.EqualFunc(a.Message.Answer, want.Answer, wire.Record.Same) ||
			len(a.Message.Authority) != len(want.Authority) {
			t.Errorf("%s %s: got %+v, %v; want %+v", request.Name, dns.Type(a.Type), a.Message, a.Err, want)
		}
	}
}

func TestFallback(t *testing.T) {
	for name, c := range map[string]struct {
		server *distant
		causes []Cause
		first  time.Duration
	}{
		"capable":   {resolver(lab.Settings{}), []Cause{"", "", ""}, roundTrip},
		"limit":     {resolver(lab.Settings{MaxTypes: 1}), []Cause{"", "", LeftOut}, roundTrip},
		"cold":      {resolver(lab.Settings{Behaviour: lab.ListNothing}), []Cause{"", LeftOut, LeftOut}, roundTrip},
		"ignores":   {resolver(lab.Settings{Behaviour: lab.Ignore}), []Cause{"", Ignores, Ignores}, roundTrip},
		"echoes":    {resolver(lab.Settings{Behaviour: lab.Echo}), []Cause{"", Echoes, Echoes}, roundTrip},
		"formerr":   {resolver(lab.Settings{Behaviour: lab.FormErr}), []Cause{FormErr, FormErr, FormErr}, roundTrip},
		"refuses":   {resolver(lab.Settings{Behaviour: lab.Refuse}), []Cause{Errors, Errors, Errors}, roundTrip},
		"invalid":   {resolver(lab.Settings{Behaviour: lab.Invalid}), []Cause{Invalid, Invalid, Invalid}, roundTrip},
		"malformed": {&distant{cut: true}, []Cause{Invalid, Invalid, Invalid}, roundTrip},
		"drops":     {resolver(lab.Settings{Behaviour: lab.Drop}), []Cause{Drops, Drops, Drops}, time.Second},
	} {
		synctest.Test(t, func(t *testing.T) {
			request := triple("www.example.")
			result := Lookup(t.Context(), c.server, request)
			checkAnswers(t, request, result)
			exchanges := 1
			for i, a := range result.Answers {
				at := c.first
				if c.causes[i] != "" {
					at, exchanges = at+roundTrip, exchanges+1 // all in parallel
				}
				if a.Fallback != c.causes[i] || a.At != at || !a.Positive || (a.Fallback.Explain() == "") != (a.Fallback == "") {
					t.Errorf("%s: answer %d is %+v, want %q at %s", name, i, a, c.causes[i], at)
				}
			}
			if want := (lab.Counts{Queries: uint64(exchanges), WithOption: 1}); len(result.Exchanges) != exchanges || c.server.Counts() != want {
				t.Errorf("%s: %d exchanges, and the server counts %+v; want %+v", name, len(result.Exchanges), c.server.Counts(), want)
			}
		})
	}
}

func TestAnswersEqualStandaloneOnesInEveryDialect(t *testing.T) {
	for name, codes := range map[string][]uint16{"rfc10029": nil, "draft-06": {65001, 65002}, "bellis-06": {65003}} {
		dialect, err := mqtype.NewDialect(name, codes)
		if err != nil {
			t.Fatal(err)
		}
		synctest.Test(t, func(t *testing.T) {
			for _, kind := range lab.Kinds() {
				request := triple("www." + kind + ".lab.example.")
				request.Dialect = dialect
				result := Lookup(t.Context(), resolver(lab.Settings{Dialect: dialect}), request)
				checkAnswers(t, request, result)
				if merged := len(result.Exchanges) == 1; merged == (kind == "badhttps") {
					t.Errorf("%s, %s: %d exchanges", name, kind, len(result.Exchanges))
				}
			}
		})
	}
}

func TestNoStandaloneQueries(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		request := triple("www.example.")
		request.NoFallback = true
		result := Lookup(t.Context(), resolver(lab.Settings{Behaviour: lab.Ignore}), request)
		if len(result.Exchanges) != 1 || result.Answers[0].Err != nil || !errors.Is(result.Answers[1].Err, ErrNotAsked) {
			t.Errorf("without fallback: %+v", result)
		}
		ctx, cancel := context.WithTimeout(t.Context(), roundTrip/2)
		defer cancel()
		result = Lookup(ctx, resolver(lab.Settings{}), triple("www.example."))
		if len(result.Exchanges) != 1 || !errors.Is(result.Answers[0].Err, context.DeadlineExceeded) {
			t.Errorf("past the deadline: %+v", result)
		}
	})
}

func TestValidate(t *testing.T) {
	name := wire.Root()
	for want, request := range map[string]Request{
		"needs a name":    {Types: []uint16{1}},
		"twice":           {Name: name, Types: []uint16{1, 28, 1}},
		"not a data type": {Name: name, Types: []uint16{1, dns.TypeANY}},
		"too many":        {Name: name, Types: make([]uint16, MaxTypes+1)},
		"with CD":         {Name: name, Types: []uint16{1}, CD: true, TrustPoint: name},
	} {
		if err := request.Validate(); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
	if err := (Request{Name: name, Types: []uint16{dns.TypeANY}}).Validate(); err != nil {
		t.Errorf("ANY alone: %v", err)
	}
}
