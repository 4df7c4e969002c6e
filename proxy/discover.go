package proxy

import (
	"slices"

	"github.com/miekg/dns"

	"mqproxy/capability"
	"mqproxy/internal/mqtype"
	"mqproxy/internal/wire"
)

// discover repeats a question that a server has just answered, now with an
// option whose support is unknown or due for a check. So no client waits for
// discovery, it reveals no new name, and a failure is the option's doing.
func (f *flight) discover(answered *attempt, now instant, s *scratch) {
	p, to, qtype := f.proxy, answered.server, answered.types[0]
	if f.class != dns.ClassINET || !wire.IsDataType(qtype) {
		return
	}
	due := func(t *capability.Tracker) bool {
		return t != nil && t.StartProbe(p.clock.wall(now.awake), p.options.Recheck)
	}
	if p.predictor.covers(qtype) && due(to.mqtype) {
		probe := f.newAttempt(to, nil)
		probe.types = append(probe.types, qtype, p.probeType(qtype))
		if !isAddress(qtype) && isAddress(probe.types[1]) {
			slices.Reverse(probe.types)
		}
		f.launch(probe, now, s)
	}
	if due(to.chain) {
		probe := f.newAttempt(to, nil)
		probe.types, probe.chain = append(probe.types, qtype), true
		f.launch(probe, now, s)
	}
}

// probeType returns an extra type to go with qtype.
func (p *Proxy) probeType(qtype uint16) uint16 {
	candidates := append(slices.Clone(p.predictor.types), dns.TypeA, dns.TypeAAAA)
	return candidates[slices.IndexFunc(candidates, func(t uint16) bool { return t != qtype })]
}

// weigh records what a reply shows about the server. It returns the extra types
// that the reply answers, why the others are missing, and whether anything in
// it may be used.
func (a *attempt) weigh(m *wire.Message) (listed []uint16, missing cause, usable bool) {
	if !a.merged() && !a.chain {
		return nil, causeLeftOut, true
	}
	sent, outcome := a.flight.proxy.clock.wall(a.sent), mqtype.Ignored
	if a.merged() {
		listed, outcome = a.server.dialect.ReadReply(m, a.types[1:])
	}
	_, chains := m.EDNS.Options.Find(wire.OptionChain)
	formErr := m.Rcode == dns.RcodeFormatError
	if !m.Answered() && (outcome == mqtype.Ignored || outcome == mqtype.Echoed) && !formErr {
		if a.merged() || chains != 1 { // a server that answers CHAIN is not failing over it
			a.doubt = capability.Errors // the name may fail without the options too
		}
		return nil, causeError, false
	}
	if a.chain {
		a.server.chain.Observe(chainEvidence(formErr, chains), sent)
	}
	if !a.merged() {
		return nil, causeLeftOut, !formErr
	}
	evidence, missing := mergeEvidence(outcome)
	a.server.mqtype.Observe(evidence, sent)
	if outcome == mqtype.Merged && m.Answered() && len(a.lookups) > 0 {
		a.server.noteLeftOut(len(listed) < len(a.types)-1)
	}
	return listed, missing, outcome != mqtype.Rejected && outcome != mqtype.Invalid
}

func mergeEvidence(outcome mqtype.Outcome) (capability.Evidence, cause) {
	switch outcome {
	case mqtype.Merged:
		return capability.Works, causeLeftOut
	case mqtype.Ignored:
		return capability.Ignores, causeIgnores
	case mqtype.Echoed:
		return capability.Echoes, causeEchoes
	case mqtype.Rejected:
		return capability.FormErr, causeFormErr
	}
	return capability.Invalid, causeInvalid
}

func chainEvidence(formErr bool, options int) capability.Evidence {
	switch {
	case formErr:
		return capability.FormErr
	case options == 0:
		return capability.Ignores
	case options > 1:
		return capability.Invalid
	}
	return capability.Works
}

// reportDoubt blames each option of a failed attempt, if the same server
// answered the primary question without it. After silence any of its questions
// will do, as each has waited for nothing.
func (a *attempt) reportDoubt() {
	control := &attempt{} // a probe follows an answer without options
	if len(a.lookups) > 0 {
		i := slices.IndexFunc(a.lookups, func(l *lookup) bool {
			return (l.qtype == a.types[0] || a.doubt == capability.Drops) && l.answerer != nil && l.answerer.server == a.server
		})
		if i < 0 {
			return
		}
		control = a.lookups[i].answerer
	}
	sent := a.flight.proxy.clock.wall(a.sent)
	if a.merged() && !control.merged() {
		a.server.mqtype.Observe(a.doubt, sent)
	}
	if a.chain && !control.chain {
		a.server.chain.Observe(a.doubt, sent)
	}
}
