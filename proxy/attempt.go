package proxy

import (
	"slices"
	"time"

	"mqproxy/capability"
	"mqproxy/internal/wire"
	"mqproxy/upstream"
)

const (
	// linger is the least time that an attempt is kept: a late reply still tells
	// a slow server from one that drops the option.
	linger = time.Second
	// streamResend is the least wait before a stream gets the same query again.
	streamResend = time.Second
	// maxStreamCopies of one question may be open on a stream. More would only
	// let the names of a dead zone take the connection from all others.
	maxStreamCopies = 2
	// handshakes is the most round trips that a new connection adds.
	handshakes = 2
	// chainSlack allows for a server's having to fetch the chain.
	chainSlack = 100 * time.Millisecond
)

// An attempt is one query to one server.
type attempt struct {
	flight  *flight
	server  *server
	types   []uint16  // the primary first
	lookups []*lookup // that it can answer; a probe has none
	casual  bool      // nobody waits for its extra types

	chain      bool      // it has the CHAIN option
	trustPoint wire.Name // in that option; nil for discovery
	loopName   wire.Name // asked in place of the flight's, to find a loop

	sent, late, expires time.Duration
	cold                bool // it had to wait for a connection
	call                upstream.Call
	over                bool                // it was answered, failed or cancelled
	doubt               capability.Evidence // against its options, if a query without them succeeds

	typeSpace   [3]uint16
	lookupSpace [3]*lookup
}

func (f *flight) newAttempt(to *server, l *lookup) *attempt {
	a := &attempt{flight: f, server: to}
	a.types, a.lookups = a.typeSpace[:0], a.lookupSpace[:0]
	if l != nil {
		a.cover(l)
	}
	return a
}

func (a *attempt) cover(l *lookup) {
	a.types, a.lookups = append(a.types, l.qtype), append(a.lookups, l)
}

func (a *attempt) merged() bool { return len(a.types) > 1 }

func (a *attempt) pendingFor(l *lookup) bool { return !a.over && slices.Contains(a.lookups, l) }

// silentFor reports whether a is out for l, and its server has said nothing since.
func (a *attempt) silentFor(l *lookup) bool {
	return a.pendingFor(l) && a.server.heard.Load() <= int64(a.sent)
}

// launch packs the query and sets when its lookups are due again.
func (f *flight) launch(a *attempt, now instant, s *scratch) {
	to := a.server
	query := wire.Message{
		Flags:    wire.AD, // so that the answer serves clients that want it too (RFC 6840 §5.7)
		Question: wire.Question{Name: f.name, Type: a.types[0], Class: f.class},
		EDNS:     wire.EDNS{Present: true, Size: wire.UDPSize},
	}
	if a.loopName != nil {
		query.Question.Name = a.loopName
	}
	if f.variant&wantsRD != 0 {
		query.Flags |= wire.RD
	}
	if a.merged() {
		query.EDNS.Options = to.dialect.AddQuery(make([]byte, 0, 32), a.types[1:])
	}
	f.askForDNSSEC(a, &query)
	s.sends = append(s.sends, outgoing{a, s.pack(&query)})
	f.attempts = append(f.attempts, a)
	f.proxy.stats.sizes[len(a.types)-1].Add(1)
	to.stats.queries.Add(1)

	a.sent, a.cold = now.awake, !to.upstream.Ready()
	a.late = a.sent + a.delay(1)
	a.expires = a.sent + max(linger, 3*(a.late-a.sent))
	for _, l := range a.lookups {
		l.due = a.sent + a.delay(f.countSend(l, to))
	}
}

// countSend gives a server its turn at l, and returns how many it has had.
func (f *flight) countSend(l *lookup, to *server) int {
	turns := &l.sentTo[slices.Index(*f.servers, to)]
	l.sends++
	*turns = min(*turns, 254) + 1
	return int(*turns)
}

// streamFree returns when a server may get l again, given the copies that it
// has on a stream.
func (f *flight) streamFree(to *server, l *lookup, now instant) (at time.Duration) {
	copies := 0
	for _, a := range f.attempts {
		if a.server != to || !a.pendingFor(l) || !to.stream && !a.call.OnStream() {
			continue
		}
		if copies++; copies == maxStreamCopies {
			return now.awake + streamResend
		}
		if !a.merged() {
			at = a.sent + streamResend
		}
	}
	return at
}

// delay returns how long to wait for the reply to a question's nth sending.
func (a *attempt) delay(n int) time.Duration {
	delay := a.server.rtt.Delay(n)
	if a.cold {
		delay += handshakes * a.server.rtt.Median()
	}
	if a.trustPoint != nil {
		delay += chainSlack
	}
	return delay
}

// transmit runs without the flight's lock, as Send may call Receive.
func (a *attempt) transmit(query []byte) {
	call := a.server.upstream.Send(query, a)
	a.flight.shard.mu.Lock()
	a.call = call
	over := a.over
	a.flight.shard.mu.Unlock()
	if over {
		call.Cancel()
	}
}

// retire reports whether the flight can forget a.
func (a *attempt) retire(now instant, s *scratch) bool {
	awaited := slices.ContainsFunc(a.lookups, func(l *lookup) bool { return l.wanted && l.open() })
	if awaited && (!a.over || a.doubt != "") || !a.over && now.awake < a.expires {
		return false
	}
	if !a.over {
		a.over, a.doubt = true, capability.Drops
		s.cancels = append(s.cancels, a.call)
		a.dropUnwanted()
	}
	if a.doubt != "" {
		a.reportDoubt()
	}
	return true
}

// dropUnwanted closes the predictions of an attempt that will get no reply.
func (a *attempt) dropUnwanted() {
	for _, l := range a.lookups {
		if l.open() && !l.wanted {
			a.flight.drop(l)
		}
	}
}
