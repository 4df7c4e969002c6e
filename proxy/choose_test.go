package proxy

import (
	"context"
	"errors"
	"fmt"
	"net"
	"sync"
	"testing"
	"time"

	"github.com/miekg/dns"

	"mqproxy/internal/lab"
	"mqproxy/upstream"
)

var clearSchemes = map[string]string{"udp": "udp://", "tcp": "tcp://"}

// absent configures an upstream that cannot be reached until w.resolver makes it.
func (w *world) absent(address string) {
	w.options.Upstreams = append(w.options.Upstreams, Upstream{Options: upstream.Options{Address: address, Dial: w.dial}})
}

func TestOnlyUpstreamAnswersTheFirstQueryAfterItsReturn(t *testing.T) {
	each(t, clearSchemes, func(w *world, scheme string) {
		w.absent(scheme + "192.0.2.1")
		w.start()
		for range 10 {
			equal(w, "rcode", w.askA(w.fresh()).Rcode, dns.RcodeServerFailure)
		}
		w.resolver("192.0.2.1")
		w.within(roundPause+roundTrip, w.askA(w.fresh()))
	})
}

func TestStaleAnswerDoesNotWaitForTheSecondRound(t *testing.T) {
	bubble(t, func(w *world) {
		w.settled(lab.Settings{})
		name := w.fresh()
		w.askA(name)
		time.Sleep(time.Hour)
		w.mu.Lock()
		clear(w.resolvers)
		w.mu.Unlock()
		r := w.askA(name)
		w.within(0, r)
		equal(w, "note", r.note(), int(dns.ExtendedErrorCodeStaleAnswer))
	})
}

func TestUpstreamThatReturnsAnswersAQueryStuckOnAnother(t *testing.T) {
	each(t, clearSchemes, func(w *world, scheme string) {
		silent := w.upstream(scheme + "192.0.2.1")
		silent.hook(silence)
		w.absent(scheme + "192.0.2.2")
		w.start()
		equal(w, "rcode with both out", w.askA(w.fresh()).Rcode, dns.RcodeServerFailure)
		equal(w, "few resends", silent.Counts().Queries <= 8, true)

		const back = 2 * time.Second
		time.AfterFunc(back, func() { w.resolver("192.0.2.2") })
		w.within(back+time.Second+roundTrip, w.askA(w.fresh()))
	})
}

func TestRollingRestartFailsNoQuery(t *testing.T) {
	each(t, clearSchemes, func(w *world, scheme string) {
		const handover = 100 * time.Millisecond
		w.absent(scheme + "192.0.2.1")
		w.absent(scheme + "192.0.2.2")
		w.options.Upstreams[1].Dial = func(context.Context, string, string) (net.Conn, error) {
			time.Sleep(handover)
			w.resolver("192.0.2.1")
			return nil, errors.New("connection refused")
		}
		w.start()
		w.within(handover+roundPause+roundTrip, w.askA(w.fresh()))
	})
}

// deadTrip is how long a dead upstream takes to show that it is.
const deadTrip = time.Millisecond

// dead is a number of TCP upstreams that fail in the same way.
type dead struct {
	count  int
	hangUp bool // instead of refusing the connection
}

func deadUpTo(most int) map[string]dead {
	cases := map[string]dead{}
	for _, count := range []int{1, 2, most} {
		cases[fmt.Sprint(count, " refuse")] = dead{count, false}
		cases[fmt.Sprint(count, " hang up")] = dead{count, true}
	}
	return cases
}

func (d dead) configure(w *world) {
	for i := range d.count {
		w.options.Upstreams = append(w.options.Upstreams, Upstream{Options: upstream.Options{Address: fmt.Sprint("tcp://198.51.100.", i+1), Dial: d.dial}})
	}
}

func (d dead) dial(context.Context, string, string) (net.Conn, error) {
	time.Sleep(deadTrip)
	if !d.hangUp {
		return nil, errors.New("connection refused")
	}
	near, far := net.Pipe()
	return near, far.Close()
}

// cost is the most that they can add to a round: three connections each.
func (d dead) cost() time.Duration { return 3 * time.Duration(d.count) * deadTrip }

// underLoad asks for new names without waiting for the replies, so that the
// queries share each upstream's connections and their failures.
func (w *world) underLoad(kind ...string) []reply {
	replies := make([]reply, 60)
	var clients sync.WaitGroup
	for i := range replies {
		name := w.fresh(kind...)
		clients.Go(func() { replies[i] = w.askA(name) })
		time.Sleep(47 * time.Millisecond)
	}
	clients.Wait()
	return replies
}

func TestUnreachableUpstreamsFailAQueryEarly(t *testing.T) {
	each(t, deadUpTo(MaxRouteUpstreams), func(w *world, d dead) {
		d.configure(w)
		w.start()
		for _, r := range w.underLoad() {
			equal(w, "note", r.note(), int(dns.ExtendedErrorCodeNetworkError))
			if limit := roundPause + 2*d.cost(); r.took > limit {
				w.Errorf("the failure took %v, want at most %v", r.took, limit)
			}
		}
	})
}

func TestUnreachableUpstreamsDoNotHoldBackAFailure(t *testing.T) {
	each(t, deadUpTo(MaxRouteUpstreams-1), func(w *world, d dead) {
		w.upstream("192.0.2.1")
		d.configure(w)
		w.start()
		w.settle()
		w.within(roundTrip+d.cost(), w.underLoad("broken")...)
	})
}

func TestUnreachableUpstreamsDoNotHoldBackAResend(t *testing.T) {
	each(t, deadUpTo(MaxRouteUpstreams-1), func(w *world, d dead) {
		const lost = 3
		up := w.upstream("192.0.2.1")
		d.configure(w)
		w.start()
		w.settle()
		copies := map[string]int{}
		up.hook(func(e *lab.Exchange) {
			name := e.Query.Question.Name.String()
			if copies[name]++; copies[name] <= lost {
				silence(e)
			}
		})
		const resends = hedgeWait + 100*time.Millisecond + 200*time.Millisecond
		w.within(resends+roundTrip+lost*d.cost(), w.underLoad()...)
	})
}
