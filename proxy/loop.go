package proxy

import (
	"bytes"
	"crypto/rand"
	"slices"
	"sync/atomic"
	"time"

	"github.com/miekg/dns"

	"mqproxy/internal/wire"
)

// A query that comes back to us joins its own flight, so a loop multiplies
// nothing, but it looks just like a second client. To tell the two apart, the
// proxy asks the silent server for a random name and watches for that.
const (
	loopLabel = "mqproxy-loop"

	loopSilence  = 250 * time.Millisecond // before a repeated question is suspect
	loopProbeGap = 10 * time.Second
	loopHold     = 30 * time.Second // how long a server that loops is not asked
)

type loopState struct {
	name      atomic.Pointer[wire.Name] // of the last probe
	nextProbe atomic.Int64
	until     atomic.Int64
	reported  atomic.Bool
}

func (s *server) loops(now instant) bool { return int64(now.awake) < s.loop.until.Load() }

// suspectLoop is called when silent has gone unanswered and l is asked again.
func (f *flight) suspectLoop(silent *attempt, l *lookup, now instant, s *scratch) {
	state, waited := &silent.server.loop, now.awake-l.since
	next := state.nextProbe.Load()
	if len(l.waiters) < 2 || waited < loopSilence || int64(now.awake) < next || isLoopProbe(f.name) ||
		!state.nextProbe.CompareAndSwap(next, int64(now.awake+loopProbeGap)) {
		return
	}
	labels := wire.MustName(rand.Text() + "." + loopLabel).Lower()
	name := slices.Concat(labels[:len(labels)-1], f.key.route.suffix)
	if len(name) > wire.MaxName {
		return
	}
	state.name.Store(&name)
	probe := f.newAttempt(silent.server, nil)
	probe.types, probe.loopName = append(probe.types, dns.TypeTXT), name
	f.launch(probe, now, s)
}

func isLoopProbe(name wire.Name) bool { return string(name.Parent().Label()) == loopLabel }

// cameBack reports whether a client's lower-case name is one of our own probes.
func (p *Proxy) cameBack(name wire.Name, now instant) bool {
	if !isLoopProbe(name) {
		return false
	}
	for _, s := range p.routes.all() {
		if probe := s.loop.name.Load(); probe == nil || !bytes.Equal(*probe, name) {
			continue
		}
		why := "forwarding loop"
		s.loop.until.Store(int64(now.awake + loopHold))
		s.down.Store(true)
		s.lastError.Store(&why)
		if !s.loop.reported.Swap(true) {
			p.logger.Error("forwarding loop: this upstream sends our queries back to us; choose one that does not use this proxy", "upstream", s.label)
		}
		return true
	}
	return false
}
