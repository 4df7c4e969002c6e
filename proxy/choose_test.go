package proxy

import (
	"context"
	"errors"
	"fmt"
	"net"
	"testing"
	"time"

	"github.com/miekg/dns"

	"mqproxy/upstream"
)

// dialPause is the longest that package upstream puts off a dial.
const dialPause = 250 * time.Millisecond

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
		w.within(dialPause+roundTrip, w.askA(w.fresh()))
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
		w.within(handover+roundTrip, w.askA(w.fresh()))
	})
}

func TestUnreachableUpstreamsFailAQueryEarly(t *testing.T) {
	for _, count := range []int{1, 2, MaxRouteUpstreams} {
		t.Run(fmt.Sprint(count), func(t *testing.T) {
			each(t, clearSchemes, func(w *world, scheme string) {
				for i := range count {
					w.absent(fmt.Sprintf("%s192.0.2.%d", scheme, i+1))
				}
				w.start()
				for range 10 {
					r := w.askA(w.fresh())
					equal(w, "note", r.note(), int(dns.ExtendedErrorCodeNetworkError))
					if limit := time.Duration(min(count, 2)) * dialPause; r.took > limit {
						w.Errorf("the failure took %v, want at most %v", r.took, limit)
					}
				}
			})
		})
	}
}

func TestUnreachableUpstreamDoesNotHoldBackAFailure(t *testing.T) {
	each(t, clearSchemes, func(w *world, scheme string) {
		w.upstream("192.0.2.1")
		w.absent(scheme + "192.0.2.2")
		w.start()
		for range 10 {
			w.within(roundTrip+dialPause, w.askA(w.fresh("broken")))
		}
	})
}
