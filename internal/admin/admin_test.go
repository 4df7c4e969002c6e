package admin

import (
	"context"
	"testing"
	"time"

	"go.uber.org/goleak"

	"mqproxy/capability"
	"mqproxy/proxy"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const hostile = "</span><img src=x onerror=\"document.title='owned'\"><script>document.title='owned'</script>&amp;\x1b[2J\u202e\n"

// busyStatus is that of a proxy with one upstream of each kind.
func busyStatus() proxy.Status {
	now := time.Now()
	latency := func(sum float64, counts ...uint64) proxy.Histogram {
		return proxy.Histogram{Bounds: []float64{0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5}, Counts: counts, SumSeconds: sum}
	}
	return proxy.Status{
		Started: now.Add(-26*time.Hour - 90*time.Second), Mode: proxy.Predict, InFlight: 2,
		Queries:     map[string]uint64{"cache": 61200, "upstream": 17400, "stale": 12, "local": 1380, "failed": 8, "rejected": 0},
		Validations: map[string]uint64{"secure": 2100, "insecure": 15000, "bogus": 3},
		Cache:       proxy.CacheStatus{Entries: 4211, Capacity: 10000, Bytes: 1 << 20, Refreshes: 310},
		Batch: proxy.BatchStatus{
			Sizes: []uint64{2000, 1000, 7000, 0}, ExchangesSaved: 10000, Predictions: 15000, PredictionsUsed: 12000, PredictionsWasted: 2400,
			Hedges: 96, Fallbacks: map[string]uint64{"left_out": 140, "late": 61, "formerr": 0},
		},
		Upstreams: []proxy.UpstreamStatus{{
			Address: "quic://dns.example:853", Healthy: true, Queries: 9000, Failures: 4, MedianSeconds: 0.0312, HedgeSeconds: 0.084, LeftOutShare: 0.02,
			Latency: latency(400, 0, 0, 0, 20, 2100, 5200, 1200, 380, 80, 16, 4, 0),
			MQTYPE:  &capability.State{Verdict: capability.Supported, Checked: now.Add(-3 * time.Second), Successes: 8000},
			Chain:   &capability.State{Verdict: capability.Unknown},
		}, {
			Address: "192.0.2.53:53", Queries: 1000, Failures: 120, MedianSeconds: 0.004, HedgeSeconds: 0.019, LastError: "read udp: connection refused",
			Latency: latency(5, 40, 210, 450, 130, 40, 0, 0, 0, 0, 0, 0, 10),
			MQTYPE:  &capability.State{Verdict: capability.Unsupported, Cause: capability.Echoes, Checked: now.Add(-20 * time.Minute), Failures: 3},
		}, {
			Address: "tls://[2001:db8:1234:5678:9abc:def0:1234:5678]:853", Domains: []string{"corp.example", "10.in-addr.arpa"}, Healthy: true,
			Latency: latency(0, make([]uint64, 12)...),
		}},
	}
}

func hostileStatus() proxy.Status {
	s := busyStatus()
	s.Upstreams[1].LastError, s.Upstreams[2].Address = hostile, "https://dns.example/\"\\"+hostile
	return s
}

// start serves until the test ends.
func start(t *testing.T, status func() proxy.Status) *Server {
	t.Helper()
	s, err := Listen("127.0.0.1:0", status, "1.2.3", nil)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if err := s.Shutdown(context.Background()); err != nil {
			t.Error(err)
		}
	})
	return s
}
