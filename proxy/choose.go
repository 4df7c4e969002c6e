package proxy

import (
	"slices"
	"time"
)

// lastChance is how long a client with one upstream's failure in hand waits for
// another upstream that is down.
const lastChance = time.Second

// choose returns the server to ask for l next, or nil if none is left. It takes
// the fastest healthy one first and then each other in turn; one that is down
// joins after the healthy ones have had two tries.
func (f *flight) choose(l *lookup, now instant) (best *server) {
	var bestTurn int
	var bestCost time.Duration
	for i, s := range *f.servers {
		down := s.down.Load()
		givenUp := down && l.failure != nil && l.sentTo[i] > 0 && now.awake >= l.since+lastChance
		if l.failedAt[i] || s.loops(now) || givenUp {
			continue
		}
		turn := 2 * int(l.sentTo[i])
		if down {
			turn += 3
		}
		if len(*f.servers) == 1 {
			return s
		}
		if cost := s.cost(); best == nil || turn < bestTurn || turn == bestTurn && cost < bestCost {
			best, bestTurn, bestCost = s, turn, cost
		}
	}
	return best
}

func (f *flight) whyNoServer(l *lookup) *failure {
	switch {
	case l.failure != nil:
		return l.failure
	case len(*f.servers) == 0:
		return errNoUpstream
	}
	return errLoop
}

// explore now and then sends a copy of a question to a server that was not
// chosen, to learn how fast it is or that it has recovered. No client waits for it.
func (f *flight) explore(l *lookup, chosen *server, now instant, s *scratch) {
	for _, other := range *f.servers {
		if other != chosen && !other.loops(now) && other.startCheck(now) {
			due := l.due
			f.launch(f.newAttempt(other, l), now, s)
			l.due, l.sends = due, l.sends-1
			return
		}
	}
}

// rule records that a server cannot answer l, and makes the next one due.
func (f *flight) rule(out *server, l *lookup, why *failure, now instant) {
	if i := slices.Index(*f.servers, out); i >= 0 {
		l.failedAt[i] = true
	}
	if l.failure == nil || l.failure == errUnreachable {
		l.failure = why
	}
	awaited := func(a *attempt) bool { return a.server != out && a.pendingFor(l) && now.awake < a.late }
	if !slices.ContainsFunc(f.attempts, awaited) {
		l.due = now.awake
	}
}

// demoteLosers marks down the servers that failed at what winner could answer.
func (f *flight) demoteLosers(l *lookup, winner *server, now instant) {
	for i, s := range *f.servers {
		if l.failedAt[i] && s != winner {
			s.markDown("it failed a question that another upstream answered", now)
		}
	}
	for _, a := range f.attempts {
		if a.server != winner && a.silentFor(l) && now.awake >= a.late {
			a.server.markDown("no reply", now)
		}
	}
}

// noteHedge counts l's being sent again while an attempt for it is still out.
func (f *flight) noteHedge(l *lookup, now instant, s *scratch) {
	for _, a := range slices.Backward(f.attempts) {
		if !a.pendingFor(l) || now.awake < a.late {
			continue
		}
		f.proxy.stats.hedges.Add(1)
		if a.merged() {
			f.proxy.stats.fellBack(causeLate)
		}
		if a.silentFor(l) {
			f.suspectLoop(a, l, now, s)
		}
		return
	}
}
