package capability

import (
	"log/slog"
	"sync"
	"time"
)

const (
	// maxTrackers bounds the store; the verdict unchecked for longest goes first.
	maxTrackers = 256
	// probeLease keeps a probe that brings no evidence from blocking the next.
	probeLease = 5 * time.Second
)

// A Store holds a Tracker for each upstream and feature, and saves the verdicts
// when one changes. It is safe for concurrent use.
type Store struct {
	logger *slog.Logger
	writer sync.WaitGroup

	mu       sync.Mutex
	path     string // "" once nothing more may be written
	trackers map[key]*Tracker
	dirty    bool
	writing  bool
	warned   bool
}

type key struct{ upstream, feature string }

// Open returns the store kept in dir, or one in memory alone if dir is "".
// A file that cannot be read or written costs a warning and new discovery.
// logger may be nil.
func Open(dir string, logger *slog.Logger) *Store {
	if logger == nil {
		logger = slog.New(slog.DiscardHandler)
	}
	s := &Store{logger: logger, trackers: map[key]*Tracker{}}
	if dir != "" {
		s.load(dir)
	}
	return s
}

// Close waits for a write in progress. Later changes are not saved.
func (s *Store) Close() {
	s.mu.Lock()
	s.path = ""
	s.mu.Unlock()
	s.writer.Wait()
}

// Tracker returns the tracker of a feature, such as "mqtype", at an upstream,
// which is named by its transport and address.
func (s *Store) Tracker(upstream, feature string) *Tracker {
	s.mu.Lock()
	defer s.mu.Unlock()
	k := key{upstream, feature}
	if t, ok := s.trackers[k]; ok {
		return t
	}
	if len(s.trackers) >= maxTrackers {
		s.evict()
	}
	s.trackers[k] = &Tracker{store: s, key: k, machine: machine{State: State{Verdict: Unknown}}}
	return s.trackers[k]
}

func (s *Store) evict() {
	var oldest *Tracker
	for _, t := range s.trackers {
		if oldest == nil || t.State().Checked.Before(oldest.State().Checked) {
			oldest = t
		}
	}
	delete(s.trackers, oldest.key)
}

// A Tracker follows one feature at one upstream. It is safe for concurrent use.
type Tracker struct {
	store *Store
	key   key

	mu      sync.Mutex
	machine machine
	saved   State     // the last verdict other than Unknown
	probed  time.Time // when the probe under way left
}

// State returns the current verdict and its reasons.
func (t *Tracker) State() State {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.machine.State
}

// Observe records what a query with the option, sent at the given time, showed.
func (t *Tracker) Observe(e Evidence, sent time.Time) {
	t.mu.Lock()
	t.machine, t.probed = t.machine.observe(e, sent), time.Time{}
	state := t.machine.State
	changed := state.Verdict != Unknown && state.Verdict != t.saved.Verdict
	if state.Verdict != Unknown {
		t.saved = state
	}
	t.mu.Unlock()
	if changed {
		attrs := []any{"upstream", t.key.upstream, "feature", t.key.feature, "verdict", state.Verdict}
		if state.Cause != "" {
			attrs = append(attrs, "cause", state.Cause)
		}
		t.store.logger.Info("capability", attrs...)
		t.store.changed()
	}
}

// StartProbe reports whether the caller should now send a query with the option
// to test the verdict: it is unknown, or older than recheck, and no other probe
// is under way.
func (t *Tracker) StartProbe(now time.Time, recheck time.Duration) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	clockWentBack := now.Before(t.machine.Checked)
	if now.Sub(t.probed).Abs() < probeLease || now.Before(t.machine.nextProbe(recheck)) && !clockWentBack {
		return false
	}
	t.probed = now
	return true
}

// Forget makes the verdict unknown, for when the address may now lead to
// another server.
func (t *Tracker) Forget() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.machine = machine{State: State{Verdict: Unknown, Successes: t.machine.Successes, Failures: t.machine.Failures}}
	t.probed = time.Time{}
}
