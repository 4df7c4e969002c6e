package proxy

import (
	"slices"
	"time"
)

const (
	// lastChance is how long a client with one upstream's failing reply in hand
	// waits for another upstream that is down.
	lastChance = time.Second
	// roundPause comes before the second round. It is as long as package upstream
	// remembers a failed connection, so that each server is dialled anew.
	roundPause = 250 * time.Millisecond
)

// A ruling is what a lookup has learned about a server.
type ruling uint8

const (
	promising   ruling = iota
	unreachable        // but it may be back at any moment
	unable             // it has replied with a failure
)

// choose returns the server to ask for l next, or nil if none is promising. It
// takes the fastest healthy one first and then each other in turn; one that is
// down joins after the healthy ones have had two tries. An unreachable one keeps
// its turns for as long as l waits for another.
func (f *flight) choose(l *lookup, now instant) (best *server) {
	var bestTurn int
	var bestCost time.Duration
	hope, replied := false, l.failure != nil && l.failure != errUnreachable
	for i, s := range *f.servers {
		down := s.down.Load()
		givenUp := down && replied && l.sentTo[i] > 0 && now.awake >= l.since+lastChance
		if l.rulings[i] == unable || s.loops(now) || givenUp {
			continue
		}
		if hope = hope || l.rulings[i] == promising; hope && len(*f.servers) == 1 {
			return s
		}
		turn := 2 * int(l.sentTo[i])
		if down {
			turn += 3
		}
		if cost := s.cost(); best == nil || turn < bestTurn || turn == bestTurn && cost < bestCost {
			best, bestTurn, bestCost = s, turn, cost
		}
	}
	if !hope {
		return nil
	}
	return best
}

// giveUp fails l, for which no server is promising. If none could be reached,
// they may be restarting, so it first waits for a second round.
func (f *flight) giveUp(l *lookup, now instant, s *scratch) {
	if l.failure != errUnreachable || l.secondRound != 0 {
		f.fail(l, f.whyNoServer(l), now, s)
		return
	}
	clear(l.sentTo[:])
	clear(l.rulings[:])
	l.secondRound = now.awake + roundPause
	l.due, l.staleAt = l.secondRound, never
	f.serveStale(l, now, s)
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
	verdict := unable
	if why == errUnreachable {
		if now.awake < l.secondRound { // a straggler of the first
			l.due = l.secondRound
			return
		}
		verdict = unreachable
	}
	if i := slices.Index(*f.servers, out); i >= 0 {
		l.rulings[i] = max(l.rulings[i], verdict)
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
		if l.rulings[i] == unable && s != winner {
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
