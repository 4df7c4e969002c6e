package proxy

import (
	"sync/atomic"
	"time"
)

// minSleep is the smallest jump of the wall clock that counts as sleep.
const minSleep = 2 * time.Second

// A clock notices sleep. The monotonic clock stands still then, while the wall
// clock runs on. A wall clock that is set forward looks the same, which only
// makes answers expire early; one that is set back changes nothing.
type clock struct {
	origin time.Time
	epoch  atomic.Int64 // the wall clock's reading at origin, as it looks now
	slept  atomic.Int64
}

// An instant is a time since the clock's origin.
type instant struct {
	awake time.Duration // for timers and response times
	total time.Duration // with sleep, for TTLs
}

func (c *clock) start() {
	c.origin = time.Now()
	c.epoch.Store(c.origin.UnixNano())
}

func (c *clock) read() (now instant, woke bool) {
	t := time.Now()
	now.awake = t.Sub(c.origin)
	old, epoch := c.epoch.Load(), t.UnixNano()-int64(now.awake)
	if jump := time.Duration(epoch - old); jump.Abs() >= minSleep && c.epoch.CompareAndSwap(old, epoch) && jump > 0 {
		c.slept.Add(int64(jump))
		woke = true
	}
	now.total = now.awake + time.Duration(c.slept.Load())
	return now, woke
}

// wall returns the wall-clock time of a reading of the awake clock.
func (c *clock) wall(awake time.Duration) time.Time { return time.Unix(0, c.epoch.Load()+int64(awake)) }

// now reads the clock. It is where the proxy notices, without any ticker, that
// its surroundings have changed, so the caller holds no lock.
func (p *Proxy) now() instant {
	now, woke := p.clock.read()
	if woke {
		p.renew("woke from sleep")
	}
	if woke || int64(now.awake) >= p.watcher.next.Load() {
		p.watch(now)
	}
	return now
}
