package dnssec

import (
	"container/list"
	"hash/maphash"
	"sync"

	"mqproxy/internal/wire"
)

// A zone is a validated link in the chain of trust. It never changes.
type zone struct {
	name wire.Name // in lower case
	keys []key     // nil for an insecure zone
	// It holds from one Unix time until before another. Wall-clock time, unlike
	// Go's monotonic time, runs during sleep and shows when the clock is set.
	from, until int64
}

func (z *zone) insecure() bool { return z.keys == nil }

// size estimates the bytes that z takes in the cache.
func (z *zone) size() int {
	const perZone, perKey = 200, 32
	size := perZone + 2*len(z.name)
	for _, k := range z.keys {
		size += perKey + len(k.data)
	}
	return size
}

// A zoneCache keeps the most recently used zones, up to maxCacheBytes.
type zoneCache struct {
	mu     sync.Mutex
	byName map[string]*list.Element
	recent list.List // of *zone, latest first
	bytes  int

	seed  maphash.Seed
	turns [16]sync.Mutex
}

func newZoneCache() *zoneCache {
	return &zoneCache{byName: map[string]*list.Element{}, seed: maphash.MakeSeed()}
}

// turn returns the lock to hold while checking a zone's signatures, so that
// sibling validations wait for the result and do not repeat the work.
func (c *zoneCache) turn(name wire.Name) *sync.Mutex {
	return &c.turns[maphash.Bytes(c.seed, name)%uint64(len(c.turns))]
}

// closest returns the lowest zone from name up to top, or nil.
func (c *zoneCache) closest(name, top wire.Name, now int64) *zone {
	c.mu.Lock()
	defer c.mu.Unlock()
	for ; ; name = name.Parent() {
		if e := c.byName[string(name)]; e != nil {
			if z := e.Value.(*zone); z.from <= now && now < z.until {
				c.recent.MoveToFront(e)
				return z
			}
			c.remove(e)
		}
		if len(name) <= len(top) {
			return nil
		}
	}
}

func (c *zoneCache) add(z *zone) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if old := c.byName[string(z.name)]; old != nil {
		c.remove(old)
	}
	c.byName[string(z.name)] = c.recent.PushFront(z)
	for c.bytes += z.size(); c.bytes > maxCacheBytes; {
		c.remove(c.recent.Back())
	}
}

func (c *zoneCache) remove(e *list.Element) {
	z := c.recent.Remove(e).(*zone)
	delete(c.byName, string(z.name))
	c.bytes -= z.size()
}

func (c *zoneCache) flush() {
	c.mu.Lock()
	defer c.mu.Unlock()
	clear(c.byName)
	c.recent.Init()
	c.bytes = 0
}
