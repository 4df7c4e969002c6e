package proxy

import (
	"math"
	"slices"
	"sync"
	"time"

	"mqproxy/internal/wire"
)

const (
	flightShards = 32
	// maxShardFlights leaves room, beyond the clients' queries, for refreshes and
	// for attempts that linger.
	maxShardFlights = 192
	// maxLookups is the most types of one name that can be open at once.
	maxLookups = 64

	// staleAfter is when a waiting client gets a stale answer (RFC 8767 §5).
	staleAfter = 1800 * time.Millisecond

	never = time.Duration(math.MaxInt64)
)

// A flightShard's lock guards its flights, with their lookups and attempts.
type flightShard struct {
	mu      sync.Mutex
	flights map[flightKey]*flight
	_       [64]byte // keeps neighbouring locks out of one cache line
}

type flightKey struct {
	hash  uint64
	route *route
	kind  uint64 // class and variant
}

// A flight holds the open questions about one subject, and the queries that
// are out for them. Each event changes its state and then calls advance, which
// does whatever has come due.
type flight struct {
	subject
	proxy   *Proxy
	shard   *flightShard
	key     flightKey
	servers *[]*server // the route's, as last seen

	lookups  []*lookup
	attempts []*attempt
	timer    *time.Timer
	wake     time.Duration // when the timer fires

	lookupSpace  [3]*lookup
	attemptSpace [3]*attempt
}

// A lookup is one open question. Its times are on the awake clock.
type lookup struct {
	qtype   uint16
	waiters []waiter

	wanted    bool // by a client or a refresh; otherwise it is only predicted
	predicted bool // and no client has asked since
	plain     bool // it is not asked with CHAIN again
	checking  bool // its answer is being validated
	done      bool

	since                  time.Duration // when it became wanted
	due, staleAt, deadline time.Duration
	secondRound            time.Duration // when it starts; 0 until every server was unreachable

	sends    int
	sentTo   [MaxRouteUpstreams]uint8 // by index in flight.servers
	rulings  [MaxRouteUpstreams]ruling
	failure  *failure // the most telling so far
	answerer *attempt // that brought the answer

	waiterSpace [1]waiter
}

func (l *lookup) open() bool { return !l.done && !l.checking }

// resolve finds the answer to each type and delivers it to w, at the latest
// after the timeout.
func (p *Proxy) resolve(about subject, types []uint16, w waiter, now instant, s *scratch) {
	touched := make([]*flight, 0, 2) // DS may have a route of its own
	var refreshes []uint16
	shard := p.lockShard(about)
	for _, qtype := range types {
		p.predictor.asked(qtype)
		to := p.locate(&s.part, about, qtype)
		if to == nil {
			s.deliver(w, qtype, answer{packed: s.pack(&s.part), source: fromLocal})
			continue
		}
		// Under the lock, an answer is always in the cache or in its flight.
		buf, a, refresh, ok := p.fromCache(s.buf, about, qtype, now)
		if s.buf = buf; ok {
			s.deliver(w, qtype, a)
			if refresh {
				refreshes = append(refreshes, qtype)
			}
			continue
		}
		f := p.flightFor(shard, about, to)
		if f == nil || len(f.lookups) >= maxLookups {
			s.deliver(w, qtype, s.packFailure(about, qtype, errOverloaded))
			continue
		}
		l := f.want(qtype, now)
		l.waiters = append(l.waiters, w)
		if !slices.Contains(touched, f) {
			touched = append(touched, f)
		}
	}
	for _, f := range touched {
		f.hold(len(types) > 1, now)
		f.advance(now, s)
	}
	shard.mu.Unlock()
	for _, qtype := range refreshes {
		p.refresh(about, qtype, now)
	}
}

// refresh fetches a cached answer again before it expires.
func (p *Proxy) refresh(about subject, qtype uint16, now instant) {
	s := p.getScratch()
	defer p.release(s)
	shard := p.lockShard(about)
	defer shard.mu.Unlock()
	to := p.locate(&s.part, about, qtype)
	if to == nil || p.admission.draining.Load() {
		return
	}
	if f := p.flightFor(shard, about, to); f != nil && f.find(qtype) == nil && len(f.lookups) < maxLookups {
		p.stats.refreshes.Add(1)
		f.want(qtype, now)
		f.advance(now, s)
	}
}

func (p *Proxy) lockShard(about subject) *flightShard {
	shard := &p.flights[about.hash%flightShards]
	shard.mu.Lock()
	return shard
}

// flightFor returns nil if there is no room. The caller advances a new flight
// before it unlocks.
func (p *Proxy) flightFor(shard *flightShard, about subject, to *route) *flight {
	key := flightKey{about.hash, to, uint64(about.class)<<8 | uint64(about.variant)}
	if f := shard.flights[key]; f != nil {
		if !f.name.Equal(about.name) {
			return nil // two names with one 64-bit keyed hash
		}
		return f
	}
	if len(shard.flights) >= maxShardFlights {
		return nil
	}
	if shard.flights == nil {
		shard.flights = map[flightKey]*flight{}
	}
	f := &flight{subject: about, proxy: p, shard: shard, key: key, servers: to.servers.Load(), wake: never}
	f.lookups, f.attempts = f.lookupSpace[:0], f.attemptSpace[:0]
	shard.flights[key] = f
	return f
}

func (f *flight) find(qtype uint16) *lookup {
	for _, l := range f.lookups {
		if l.qtype == qtype {
			return l
		}
	}
	return nil
}

func (f *flight) add(qtype uint16, now instant) *lookup {
	l := &lookup{qtype: qtype, due: now.awake}
	l.waiters, f.lookups = l.waiterSpace[:0], append(f.lookups, l)
	return l
}

func (f *flight) want(qtype uint16, now instant) *lookup {
	l := f.find(qtype)
	if l == nil {
		l = f.add(qtype, now)
	}
	if l.predicted {
		l.predicted = false
		f.proxy.stats.predictionsUsed.Add(1)
	}
	if !l.wanted {
		l.wanted, l.since = true, now.awake
		l.deadline, l.staleAt = now.awake+f.proxy.options.Timeout, now.awake+staleAfter
	} else if l.staleAt == never { // it has been open for long enough
		l.staleAt = now.awake
	}
	return l
}

// advance does all that is due, and then waits for the next event or ends the flight.
func (f *flight) advance(now instant, s *scratch) {
	f.followRoute(now)
	for _, l := range f.lookups {
		switch {
		case !l.wanted || l.done:
		case now.awake >= l.deadline:
			f.timeOut(l, now, s)
		case now.awake >= l.staleAt:
			l.staleAt = never
			f.serveStale(l, now, s)
		}
	}
	f.dispatch(now, s)
	f.attempts = slices.DeleteFunc(f.attempts, func(a *attempt) bool { return a.retire(now, s) })
	f.lookups = slices.DeleteFunc(f.lookups, func(l *lookup) bool { return l.done })
	f.schedule(now)
}

// followRoute starts the open lookups afresh when resolv.conf has changed.
func (f *flight) followRoute(now instant) {
	current := f.key.route.servers.Load()
	if current == f.servers {
		return
	}
	f.servers = current
	for _, l := range f.lookups {
		l.due, l.failure, l.secondRound = now.awake, nil, 0
		clear(l.sentTo[:])
		clear(l.rulings[:])
	}
}

func (f *flight) schedule(now instant) {
	next := never
	for _, l := range f.lookups {
		if l.wanted {
			next = min(next, l.deadline, l.staleAt)
		}
		if l.wanted && l.open() {
			next = min(next, l.due)
		}
	}
	for _, a := range f.attempts {
		if a.expires > now.awake {
			next = min(next, a.expires)
		}
	}
	switch {
	case len(f.lookups) == 0 && len(f.attempts) == 0:
		if f.shard.flights[f.key] == f {
			delete(f.shard.flights, f.key)
		}
		if f.timer != nil {
			f.timer.Stop()
		}
	case next >= f.wake: // an early timer does no harm
	case f.timer == nil:
		f.wake, f.timer = next, time.AfterFunc(next-now.awake, f.tick)
	default:
		f.wake = next
		f.timer.Reset(next - now.awake)
	}
}

func (f *flight) tick() {
	f.event(func(instant, *scratch) { f.wake = never })
}

// event runs change under the flight's lock, and then advances.
func (f *flight) event(change func(instant, *scratch)) {
	s, now := f.proxy.getScratch(), f.proxy.now()
	defer f.proxy.release(s)
	f.shard.mu.Lock()
	defer f.shard.mu.Unlock()
	change(now, s)
	f.advance(now, s)
}

// succeed closes l with the answer in m, which it changes.
func (f *flight) succeed(l *lookup, m *wire.Message, positive bool, n note, now instant, s *scratch) {
	life := boundTTLs(m, positive)
	m.ID, m.Flags, m.Question.Name = 0, m.Flags&wire.AD, f.name
	a := answer{s.pack(m), n, fromUpstream}
	if len(a.packed) > wire.MaxSize {
		f.fail(l, errBadReply, now, s)
		return
	}
	f.proxy.remember(f.subject, l.qtype, a, life, l.predicted, now)
	l.done = true
	l.answer(a, s)
}

// fail closes l with a stale answer, or else with the failure.
func (f *flight) fail(l *lookup, why *failure, now instant, s *scratch) {
	if !l.wanted && !why.bogus {
		f.drop(l)
		return
	}
	l.done = true
	if !why.bogus && f.serveStale(l, now, s) {
		return
	}
	a := s.packFailure(f.subject, l.qtype, why)
	if why != errNoUpstream {
		f.proxy.remember(f.subject, l.qtype, a, failureLife, l.predicted, now)
	}
	l.answer(a, s)
}

// drop closes a lookup that nobody wants.
func (f *flight) drop(l *lookup) {
	l.done = true
	if l.predicted {
		f.proxy.stats.predictionsWasted.Add(1)
	}
}

func (f *flight) serveStale(l *lookup, now instant, s *scratch) bool {
	buf, hit, ok := f.proxy.cache.Fallback(s.buf, f.subject.key(l.qtype), now.total, staleHold)
	if ok {
		l.answer(f.proxy.cachedAnswer(buf[len(s.buf):], hit), s)
		s.buf = buf
	}
	return ok
}

func (l *lookup) answer(a answer, s *scratch) {
	for _, w := range l.waiters {
		s.deliver(w, l.qtype, a)
	}
	l.waiters = nil
}

func (f *flight) timeOut(l *lookup, now instant, s *scratch) {
	for _, a := range f.attempts {
		if a.silentFor(l) {
			a.server.markDown("no reply", now)
		}
	}
	if l.failure == nil {
		l.failure = errTimeout
	}
	f.fail(l, l.failure, now, s)
}

// abandonFlights fails every lookup that is still open.
func (p *Proxy) abandonFlights() {
	s, now := p.getScratch(), p.now()
	defer p.release(s)
	for i := range p.flights {
		shard := &p.flights[i]
		shard.mu.Lock()
		for _, f := range shard.flights {
			for _, l := range f.lookups {
				f.fail(l, errShuttingDown, now, s)
			}
			f.lookups, f.attempts = nil, nil
			f.schedule(now)
		}
		shard.mu.Unlock()
	}
}
