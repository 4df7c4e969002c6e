package proxy

import (
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"mqproxy/capability"
	"mqproxy/internal/dnssec"
)

// A source is where a reply came from.
type source uint8

const (
	fromCache source = iota
	fromUpstream
	fromStale
	fromLocal
	fromFailure
	fromRejection
	sources
)

func (s source) String() string {
	return [sources]string{"cache", "upstream", "stale", "local", "failed", "rejected"}[s]
}

// A cause is why a type was asked standalone after a merged query.
type cause uint8

const (
	causeLeftOut cause = iota
	causeLate
	causeIgnores
	causeEchoes
	causeFormErr
	causeError
	causeInvalid
	causes
)

func (c cause) String() string {
	return [causes]string{"left_out", "late", "ignores", "echoes", "formerr", "error", "invalid"}[c]
}

// maxServerStats bounds the counters kept for upstreams past and present.
const maxServerStats = 256

// stats are the counters that a proxy shares with its successors.
type stats struct {
	started time.Time
	// Hits on different cores mostly count in different cache lines.
	replies [16]struct {
		bySource [sources]atomic.Uint64
		_        [64 - 8*sources]byte
	}
	sizes       [MaxBatchTypes]atomic.Uint64
	fallbacks   [causes]atomic.Uint64
	validations [3]atomic.Uint64

	predictions, predictionsUsed, predictionsWasted atomic.Uint64
	refreshes, hedges                               atomic.Uint64

	// balance dips while a merged reply has served no client yet; the counter
	// that Status reports is its highest value so far.
	balance, exchangesSaved atomic.Int64

	mu      sync.Mutex
	servers map[string]*serverStats
}

func newStats() *stats { return &stats{started: time.Now(), servers: map[string]*serverStats{}} }

func (s *stats) answered(from source, hash uint64) {
	s.replies[hash%uint64(len(s.replies))].bySource[from].Add(1)
}

func (s *stats) fellBack(why cause) { s.fallbacks[why].Add(1) }

func (s *stats) saved(exchanges int) { s.balance.Add(int64(exchanges)) }

// predictionUsed counts a client's taking a predicted answer from the cache.
func (s *stats) predictionUsed() {
	s.predictionsUsed.Add(1)
	s.saved(1)
}

func (s *stats) validated(status dnssec.Status) {
	if i := slices.Index([]dnssec.Status{dnssec.Secure, dnssec.Insecure, dnssec.Bogus}, status); i >= 0 {
		s.validations[i].Add(1)
	}
}

func (s *stats) server(label string) *serverStats {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.servers[label] == nil {
		if len(s.servers) >= maxServerStats {
			clear(s.servers) // the servers in use hold on to theirs
		}
		s.servers[label] = new(serverStats)
	}
	return s.servers[label]
}

// latencyBounds are the upper bounds of the histogram's buckets, in seconds.
var latencyBounds = [...]float64{0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5}

type serverStats struct {
	queries, failures atomic.Uint64
	latency           [len(latencyBounds) + 1]atomic.Uint64
	latencySum        atomic.Int64
}

func (s *serverStats) observe(d time.Duration) {
	bucket, _ := slices.BinarySearch(latencyBounds[:], d.Seconds())
	s.latency[bucket].Add(1)
	s.latencySum.Add(int64(d))
}

// Status returns a snapshot of the proxy.
func (p *Proxy) Status() Status {
	s := p.stats
	status := Status{
		Started: s.started, Mode: p.options.Batch.Mode, InFlight: int(p.admission.total.Load()),
		Queries: map[string]uint64{}, Batch: s.batchStatus(), Upstreams: []UpstreamStatus{},
		Cache: CacheStatus{Capacity: p.options.Cache.Size, Refreshes: s.refreshes.Load()},
		Validations: map[string]uint64{
			"secure": s.validations[0].Load(), "insecure": s.validations[1].Load(), "bogus": s.validations[2].Load(),
		},
	}
	status.Cache.Entries, status.Cache.Bytes = p.cache.Size()
	for i := range s.replies {
		for from := range sources {
			status.Queries[from.String()] += s.replies[i].bySource[from].Load()
		}
	}
	for _, server := range p.routes.all() {
		status.Upstreams = append(status.Upstreams, server.status(p.routes.domainsOf(server)))
	}
	return status
}

func (s *stats) batchStatus() BatchStatus {
	s.mu.Lock()
	s.exchangesSaved.Store(max(s.exchangesSaved.Load(), s.balance.Load()))
	s.mu.Unlock()
	b := BatchStatus{
		Sizes: loadAll(s.sizes[:]), ExchangesSaved: uint64(s.exchangesSaved.Load()), Hedges: s.hedges.Load(),
		Predictions: s.predictions.Load(), PredictionsUsed: s.predictionsUsed.Load(), PredictionsWasted: s.predictionsWasted.Load(),
		Fallbacks: map[string]uint64{},
	}
	for why := range causes {
		b.Fallbacks[why.String()] = s.fallbacks[why].Load()
	}
	return b
}

func (s *server) status(domains []string) UpstreamStatus {
	u := UpstreamStatus{
		Address: s.label, Domains: domains, Healthy: !s.down.Load(),
		Queries: s.stats.queries.Load(), Failures: s.stats.failures.Load(),
		MedianSeconds: s.rtt.Median().Seconds(), HedgeSeconds: s.rtt.Delay(1).Seconds(),
		Latency: Histogram{
			Bounds: slices.Clone(latencyBounds[:]), Counts: loadAll(s.stats.latency[:]),
			SumSeconds: time.Duration(s.stats.latencySum.Load()).Seconds(),
		},
		MQTYPE: stateOf(s.mqtype), Chain: stateOf(s.chain), LeftOutShare: float64(s.leftOut.Load()) / wholeShare,
	}
	if why := s.lastError.Load(); why != nil {
		u.LastError = *why
	}
	return u
}

func stateOf(t *capability.Tracker) *capability.State {
	if t == nil {
		return nil
	}
	return new(t.State())
}

func loadAll(counters []atomic.Uint64) []uint64 {
	values := make([]uint64, len(counters))
	for i := range counters {
		values[i] = counters[i].Load()
	}
	return values
}
