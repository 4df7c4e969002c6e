package proxy

import (
	"errors"
	"fmt"
	"slices"

	"github.com/miekg/dns"

	"mqproxy/capability"
	"mqproxy/internal/mqtype"
	"mqproxy/internal/wire"
	"mqproxy/upstream"
)

var errMalformed = errors.New("malformed reply")

// Receive takes an attempt's outcome from its upstream.
func (a *attempt) Receive(reply []byte, err error) {
	f := a.flight
	f.event(func(now instant, s *scratch) {
		if a.over {
			return
		}
		a.over = true
		if err == nil {
			err = a.unpack(&s.message, reply, now)
		}
		switch {
		case a.loopName != nil:
		case errors.Is(err, upstream.ErrBusy): // as good as a lost datagram
			a.dropUnwanted()
		case err != nil:
			f.takeError(a, err, now)
		default:
			f.takeReply(a, &s.message, now, s)
		}
	})
}

func (a *attempt) unpack(m *wire.Message, reply []byte, now instant) error {
	a.server.heard.Store(int64(now.awake))
	if err := m.Unpack(reply); err != nil {
		return fmt.Errorf("%w: %w", errMalformed, err)
	}
	if m.Flags.Has(wire.TC) {
		return fmt.Errorf("%w: truncated on a stream", errMalformed)
	}
	return nil
}

func (f *flight) takeError(a *attempt, err error, now instant) {
	if a.merged() || a.chain {
		a.doubt = capability.Errors
		for _, l := range a.lookups {
			f.askAgain(a, l, causeError, now)
		}
		return
	}
	why := errBadReply
	if !errors.Is(err, errMalformed) {
		why = errUnreachable
	}
	if !f.proxy.admission.draining.Load() {
		a.server.markDown(err.Error(), now)
	}
	for _, l := range a.lookups {
		another := func(b *attempt) bool { return b.server == a.server && b.pendingFor(l) && b.sent > a.sent }
		if l.open() && !slices.ContainsFunc(f.attempts, another) {
			f.rule(a.server, l, why, now)
		}
	}
}

func (f *flight) takeReply(a *attempt, m *wire.Message, now instant, s *scratch) {
	if f.variant&wantsRD != 0 && isReferral(m) {
		m.Rcode = dns.RcodeServerFailure // a stub would take it for NODATA
	}
	if m.Answered() {
		a.server.markUp()
		a.server.stats.observe(now.awake - a.sent)
		if !a.cold || !a.server.stream || a.server.rtt.Median() == 0 {
			a.server.rtt.Observe(now.awake - a.sent)
		}
	}
	listed, cause, usable := a.weigh(m)
	var chain []wire.Record
	if a.trustPoint != nil && usable {
		chain = takeChain(m)
	}
	served := 0
	for _, l := range a.lookups {
		switch {
		case !l.open():
		case !usable || l.qtype != a.types[0] && !slices.Contains(listed, l.qtype):
			f.askAgain(a, l, cause, now)
		case !m.Answered():
			f.takeFailure(a, l, failureOf(m), now, s)
		default:
			if !l.predicted {
				served++
			}
			f.takeAnswer(a, l, m, chain, now, s)
		}
	}
	if a.merged() && len(a.lookups) > 1 {
		f.proxy.stats.saved(served - 1)
	}
	if m.Answered() && !a.merged() && len(a.lookups) > 0 {
		f.discover(a, now, s)
	}
}

// isReferral recognises the reply of a server that does not recurse (RFC 2308 §2.2).
func isReferral(m *wire.Message) bool {
	has := func(t uint16) bool {
		return slices.ContainsFunc(m.Authority, func(r wire.Record) bool { return r.Type == t })
	}
	return m.Rcode == dns.RcodeSuccess && !m.Flags.Has(wire.RA|wire.AA) && len(m.Answer) == 0 && has(dns.TypeNS) && !has(dns.TypeSOA)
}

func (f *flight) takeAnswer(a *attempt, l *lookup, m *wire.Message, chain []wire.Record, now instant, s *scratch) {
	var positive bool
	if a.merged() || a.trustPoint != nil {
		positive = mqtype.Split(&s.part, m, l.qtype)
	} else {
		positive = mqtype.Clean(&s.part, m)
	}
	l.answerer = a
	if len(*f.servers) > 1 {
		f.demoteLosers(l, a.server, now)
	}
	if f.validates() {
		f.validate(l, s.part.Clone(), positive, noteOf(m), chain)
		return
	}
	if f.proxy.validator != nil {
		s.part.Flags &^= wire.AD
	}
	f.succeed(l, &s.part, positive, noteOf(m), now, s)
}

func (f *flight) takeFailure(a *attempt, l *lookup, why *failure, now instant, s *scratch) {
	switch {
	case a.trustPoint != nil: // CHAIN rules out CD, so the upstream may have judged for us
		f.askAgain(a, l, causeError, now)
	case why.bogus || !l.wanted:
		f.fail(l, why, now, s)
	default:
		f.rule(a.server, l, why, now)
	}
}

// askAgain makes l due as a standalone query, after a's options got in the way
// (RFC 10029 §3.5). That does not count as a try of the server.
func (f *flight) askAgain(a *attempt, l *lookup, why cause, now instant) {
	switch {
	case !l.open():
		return
	case !l.wanted:
		f.drop(l)
		return
	}
	l.plain = l.plain || why != causeLeftOut
	if slices.ContainsFunc(f.attempts, func(b *attempt) bool { return b.pendingFor(l) && b.sent > a.sent }) {
		return // a hedge is out already
	}
	if i := slices.Index(*f.servers, a.server); i >= 0 && l.sentTo[i] > 0 {
		l.sentTo[i]--
	}
	l.due = now.awake
	if a.merged() {
		f.proxy.stats.fellBack(why)
	}
}
