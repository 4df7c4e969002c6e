package upstream

import "time"

const (
	// A link is silent when a reply is due and nothing arrives for a few
	// handshakes' time, within these bounds.
	minSilence        = 600 * time.Millisecond
	maxSilence        = 2 * time.Second
	silenceHandshakes = 3

	// Each replacement that does not help is a strike, which doubles the silence
	// that the next one takes: the resolver is slow, or never answers some name.
	maxStrikes   = 3
	strikeMemory = 30 * time.Second

	lingerTime  = 5 * time.Second // a replaced link may bring late replies for as long as a stub waits
	idleTimeout = 3 * time.Minute // keep-alives stop then, so that an idle machine can rest

	// sideIdleTimeout is for the TCP connection beside UDP, which is seldom needed
	// and which nobody chose (RFC 7766 §6.2.3).
	sideIdleTimeout = 10 * time.Second
)

// patience is how much silence an upstream's links are allowed.
type patience struct {
	handshake time.Duration
	strikes   int
	struck    time.Time
}

func (p *patience) base() time.Duration {
	return min(max(silenceHandshakes*p.handshake, minSilence), maxSilence)
}

func (p *patience) limit(now time.Time) time.Duration {
	if now.Sub(p.struck) > strikeMemory {
		p.strikes = 0
	}
	return p.base() << p.strikes
}

func (p *patience) strike() { p.strikes, p.struck = min(p.strikes+1, maxStrikes), time.Now() }

// A watch notices when a link is silent or idle. Its one timer is not moved for
// each query: check sets it again when it finds that it has fired too soon.
type watch struct {
	timer        *time.Timer
	alert        bool      // the timer is set for silence, not for idleness
	used         time.Time // the last query
	waitingSince time.Time // zero unless a reply is due
	unanswered   bool      // a query has left since the peer was last heard
	signs        uint64    // signsOfLife at waitingSince
	strikes      int       // the count when the link was replaced
}

func (l *link) startWaiting(now time.Time) {
	l.used, l.unanswered = now, true
	if l.waitingSince.IsZero() {
		l.waitingSince, l.signs = now, l.conn.signsOfLife()
	}
	if !l.alert {
		l.alert = true
		l.timer.Reset(l.s.patience.base())
	}
}

// stopWaiting notes that no reply is wanted any more. A query that was cancelled
// unanswered still counts, or short timeouts would hide a dead link for ever.
func (l *link) stopWaiting() {
	if !l.unanswered {
		l.waitingSince = time.Time{}
	}
}

func (l *link) heard(now time.Time) {
	l.waitingSince, l.unanswered = time.Time{}, false
	if l.s.expecting() {
		l.waitingSince, l.signs = now, l.conn.signsOfLife()
	}
}

// review judges the last replacement by a message on l, which belongs to r or,
// if r is nil, to a request that has ended.
func (l *link) review(r *request) {
	s := l.s
	switch {
	case s.link != l: // it was only slow
		s.patience.strikes = max(s.patience.strikes, l.strikes)
	case s.dialing != nil: // likewise, and there is time to call the successor off
		s.stopDialing()
		s.patience.strike()
	case r != nil && r.overdue: // the replacement helped
		s.patience.strikes = 0
	}
}

// linger lets a link that has been replaced live on for a while.
func (l *link) linger() {
	if l.signs > 0 { // else not even the handshake came through, and the resolver is not to blame
		l.s.patience.strike()
	}
	l.strikes = l.s.patience.strikes
	l.queue = nil
	l.timer.Stop()
	l.timer = time.AfterFunc(lingerTime, func() { l.end(nil) })
}

// check runs when the timer fires.
func (l *link) check() {
	s := l.s
	s.u.mu.Lock()
	defer s.u.unlock()
	if s.link != l {
		return
	}
	now := time.Now()
	if !l.waitingSince.IsZero() && l.conn.signsOfLife() != l.signs {
		l.heard(now)
	}
	if !l.waitingSince.IsZero() {
		if left := s.patience.limit(now) - now.Sub(l.waitingSince); left > 0 {
			l.timer.Reset(min(left, s.patience.base()))
			return
		}
		l.replace()
	}
	l.alert = false
	switch left := s.idle - now.Sub(l.used); {
	case left > 0:
		l.timer.Reset(left)
	case len(s.requests) > 0:
		l.timer.Reset(s.idle)
	default:
		s.link = nil
		l.close()
	}
}

// replace dials a successor for a silent link, which serves until that is ready.
func (l *link) replace() {
	s := l.s
	l.waitingSince, l.unanswered = time.Time{}, false
	if s.dialing != nil {
		return
	}
	s.u.host.failed(l.addr)
	s.dial()
	s.u.afterUnlock(func() { s.u.log.Debug("replacing a silent connection", "address", l.addr) })
}
