package proxy

import (
	"fmt"
	"log/slog"
	"net/netip"
	"sync/atomic"
	"time"

	"mqproxy/capability"
	"mqproxy/internal/address"
	"mqproxy/internal/mqtype"
	"mqproxy/internal/rtt"
	"mqproxy/upstream"
)

const (
	// A server that is not chosen gets a copy of a question after minCheck, and
	// then at doubling intervals.
	minCheck = 250 * time.Millisecond
	maxCheck = 30 * time.Second

	// The share of merged replies that leave a type out is a moving average, in
	// 65536ths, over about leftOutSpan replies.
	wholeShare   = 1 << 16
	leftOutSpan  = 16
	leftOutLimit = wholeShare / 5

	// quietLog is the least time between two warnings about one server.
	quietLog = time.Minute
)

// A server is an upstream with what the proxy knows about it. Flights share it
// without a lock; its times are on the awake clock.
type server struct {
	label    string
	upstream *upstream.Upstream
	stream   bool // its transport repairs losses itself
	private  bool
	dialect  mqtype.Dialect
	logger   *slog.Logger
	stats    *serverStats

	mqtype, chain *capability.Tracker // nil where the feature is never used
	leftOut       atomic.Int32

	rtt       rtt.Estimator
	heard     atomic.Int64 // when it last replied
	down      atomic.Bool
	lastError atomic.Pointer[string]
	nextLog   atomic.Int64
	warned    atomic.Bool

	nextCheck, checkGap atomic.Int64

	loop loopState
}

func (p *Proxy) newServer(u Upstream) (*server, error) {
	if u.Logger == nil {
		u.Logger = p.logger
	}
	if u.Bootstrap == nil {
		u.Bootstrap = func() []netip.AddrPort { return *p.routes.nameservers.Load() }
	}
	client, err := upstream.New(u.Options)
	if err != nil {
		return nil, err
	}
	s := &server{label: u.label(), upstream: client, logger: p.logger, stats: p.stats.server(u.label())}
	a, _ := address.Parse(s.label)
	at, _ := a.AddrPort()
	s.stream, s.private = a.Scheme != address.UDP, isLocal(at.Addr()) || a.Host == "localhost"
	s.dialect, _ = mqtype.NewDialect(u.Dialect, u.OptionCodes)
	if !u.NoMQTYPE && p.options.Batch.Mode != Off {
		s.mqtype = p.options.Capabilities.Tracker(s.label, featureName(s.dialect))
	}
	if p.options.DNSSEC.Validate {
		s.chain = p.options.Capabilities.Tracker(s.label, "chain")
	}
	return s, nil
}

// featureName keeps a verdict on one dialect from being taken for another's.
func featureName(d mqtype.Dialect) string {
	if d == (mqtype.Dialect{}) {
		return "mqtype"
	}
	query, response := d.Codes()
	return fmt.Sprintf("mqtype %s %d %d", d, query, response)
}

func supported(t *capability.Tracker) bool {
	return t != nil && t.State().Verdict == capability.Supported
}

func (s *server) merges() bool { return supported(s.mqtype) }

// chains follows RFC 7901 §7.2: only a verified source gets a chain.
func (s *server) chains() bool { return supported(s.chain) && s.upstream.Verified() }

func (s *server) leavesOut() bool { return s.leftOut.Load() > leftOutLimit }

func (s *server) noteLeftOut(did bool) {
	share := s.leftOut.Load()
	next := share - (share+leftOutSpan-1)/leftOutSpan
	if did {
		next += wholeShare / leftOutSpan
	}
	s.leftOut.CompareAndSwap(share, next)
}

// cost ranks healthy servers. Those within a fifth of each other are equals,
// among which one that merges wins.
func (s *server) cost() time.Duration {
	median := s.rtt.Median()
	switch {
	case median == 0:
		return never
	case s.merges():
		return median - median/5 - time.Millisecond
	}
	return median
}

// startCheck reports whether the caller should send s a copy of a question.
func (s *server) startCheck(now instant) bool {
	next := s.nextCheck.Load()
	gap := min(max(2*s.checkGap.Load(), int64(minCheck)), int64(maxCheck))
	if int64(now.awake) < next || !s.nextCheck.CompareAndSwap(next, int64(now.awake)+gap) {
		return false
	}
	s.checkGap.Store(gap)
	return true
}

func (s *server) markUp() {
	if s.down.Load() && s.down.Swap(false) && s.warned.Swap(false) {
		s.logger.Info("upstream is answering again", "upstream", s.label)
	}
}

func (s *server) markDown(why string, now instant) {
	s.stats.failures.Add(1)
	s.lastError.Store(&why)
	if !s.down.Swap(true) {
		s.checkGap.Store(0)
		s.nextCheck.Store(int64(now.awake + minCheck))
	}
	if next := s.nextLog.Load(); int64(now.awake) >= next && s.nextLog.CompareAndSwap(next, int64(now.awake+quietLog)) {
		s.warned.Store(true)
		s.logger.Warn("upstream is failing", "upstream", s.label, "error", why)
	}
}

func (s *server) renew() {
	for _, t := range []*capability.Tracker{s.mqtype, s.chain} {
		if t != nil {
			t.Forget()
		}
	}
	s.rtt.Reset()
	s.down.Store(false)
	s.leftOut.Store(0)
	s.nextCheck.Store(0)
	s.checkGap.Store(0)
	s.loop.until.Store(0)
	s.upstream.Reset()
}
