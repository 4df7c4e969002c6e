package proxy

import (
	"slices"
	"sync/atomic"

	"github.com/miekg/dns"

	"mqproxy/internal/wire"
)

// patience is how many batches may go by without any client asking for a type
// before it is no longer predicted.
const patience = 256

// A predictor knows which of the batch types clients still ask for.
type predictor struct {
	types   []uint16
	unasked [MaxBatchTypes]atomic.Int32 // batches since a client last asked
}

func (p *predictor) init(types []uint16) { p.types = slices.Clone(types) }

func (p *predictor) asked(qtype uint16) {
	for i, t := range p.types {
		if t == qtype && p.unasked[i].Load() != 0 { // a load keeps the cache line shared
			p.unasked[i].Store(0)
		}
	}
}

// predict reports whether to predict types[i] in one more batch.
func (p *predictor) predict(i int) bool {
	return p.unasked[i].Load() < patience && p.unasked[i].Add(1) > 0
}

func (p *predictor) covers(qtype uint16) bool { return slices.Contains(p.types, qtype) }

// mergeable leaves out RRSIG, whose answer cannot be told from the signatures
// of the other types.
func mergeable(qtype uint16) bool { return wire.IsDataType(qtype) && qtype != dns.TypeRRSIG }

// batchable reports whether l is yet to be sent and may share that query.
func (f *flight) batchable(l *lookup) bool {
	return l.wanted && l.open() && l.sends == 0 && mergeable(l.qtype) &&
		f.class == dns.ClassINET && f.proxy.options.Batch.Mode != Off
}

// hold makes new lookups wait for their siblings in Window mode: until the
// first one's window ends, or until none is missing.
func (f *flight) hold(complete bool, now instant) {
	p := f.proxy
	if p.options.Batch.Mode != Window {
		return
	}
	held := func(l *lookup) bool { return f.batchable(l) && p.predictor.covers(l.qtype) }
	first := slices.IndexFunc(f.lookups, held)
	if first < 0 {
		return
	}
	l := f.lookups[first]
	due := l.since + min(p.options.Batch.Window, p.options.Timeout/2)
	missing := slices.ContainsFunc(p.predictor.types, func(t uint16) bool { return f.lacks(t, now) })
	if to := f.choose(l, now); complete || !missing || to == nil || !to.merges() || to.leavesOut() {
		due = now.awake
	}
	for _, l := range f.lookups {
		if held(l) {
			l.due = due
		}
	}
}

// lacks reports whether a type is neither in flight nor cached.
func (f *flight) lacks(qtype uint16, now instant) bool {
	return f.find(qtype) == nil && !f.proxy.cache.Has(f.subject.key(qtype), now.total)
}

// dispatch sends each wanted lookup that is due: for the first time, as a
// hedge, or because its last attempt came to nothing.
func (f *flight) dispatch(now instant, s *scratch) {
	for _, l := range f.lookups {
		if !l.wanted || !l.open() || l.due > now.awake {
			continue
		}
		to := f.choose(l, now)
		if to == nil {
			f.giveUp(l, now, s)
			continue
		}
		if free := f.streamFree(to, l, now); free > now.awake {
			l.due = min(free, now.awake+to.rtt.Delay(f.countSend(l, to))) // another server's turn may come first
			continue
		}
		first := l.sends == 0
		if !first {
			f.noteHedge(l, now, s)
		}
		a := f.newAttempt(to, l)
		if f.batchable(l) && to.merges() {
			f.merge(a, now)
		}
		f.launch(a, now, s)
		if first {
			f.explore(l, to, now, s)
		}
	}
}

// merge adds to an attempt for one lookup the others that can go with it.
func (f *flight) merge(a *attempt, now instant) {
	p, first := f.proxy, a.lookups[0]
	// Nobody is made to wait for a server that often leaves types out. Asking it
	// for more all the same shows when it has stopped.
	a.casual = a.server.leavesOut()
	if a.casual && !isAddress(first.qtype) {
		return
	}
	room := func() bool { return len(a.types) < MaxBatchTypes }
	for _, l := range f.lookups {
		if l != first && f.batchable(l) && l.due <= now.awake && !a.casual && room() {
			a.cover(l)
		}
	}
	refreshing := len(first.waiters) == 0 // then the cached siblings expire soon too
	if p.predictor.covers(first.qtype) && (p.options.Batch.Mode == Predict || refreshing || a.casual) {
		for i, qtype := range p.predictor.types {
			lacks := f.lacks(qtype, now)
			switch {
			case !room() || f.find(qtype) != nil || !lacks && !refreshing || !f.routes(qtype, first.qtype):
			case lacks && p.options.Batch.Mode != Predict && !a.casual || !p.predictor.predict(i):
			case a.casual:
				a.types = append(a.types, qtype)
			default:
				l := f.add(qtype, now)
				if l.predicted = lacks; lacks {
					p.stats.predictions.Add(1)
				}
				a.cover(l)
			}
		}
	}
	// The primary decides the RCODE, and HTTPS is the type that broken zones fail.
	if i := slices.IndexFunc(a.types, isAddress); i > 0 {
		a.types[0], a.types[i] = a.types[i], a.types[0]
	}
}

// routes reports whether qtype takes the flight's route, as member does. At a
// zone cut, DS alone goes to the parent's.
func (f *flight) routes(qtype, member uint16) bool {
	if qtype != dns.TypeDS && member != dns.TypeDS {
		return true
	}
	to, _, _ := f.proxy.routes.find(f.name, qtype)
	return to == f.key.route
}

func isAddress(qtype uint16) bool { return qtype == dns.TypeA || qtype == dns.TypeAAAA }
