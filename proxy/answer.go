package proxy

import (
	"encoding/binary"
	"time"

	"github.com/miekg/dns"

	"mqproxy/internal/cache"
	"mqproxy/internal/wire"
)

const (
	maxTTL         = 7 * 24 * 3600 // RFC 8767 §4
	maxNegativeTTL = 3 * 3600      // RFC 2308 §5

	// A failure is remembered this long, and a stale answer stands in for it this
	// long, before the upstreams are asked again.
	failureLife = 2 * time.Second
	staleHold   = 5 * time.Second

	// uncheckedLife bounds the life of data fetched with CD by a proxy that
	// validates: it may be forged, and keys come this way (RFC 4035 §4.7).
	uncheckedLife = time.Minute

	// With the cache off, predicted answers alone wait, in a small one.
	predictedSize = 512
	predictedLife = time.Second
)

// An answer is the reply to one question before it is shaped for a client.
type answer struct {
	packed []byte // with the name in lower case and no OPT record; borrowed
	note   note
	source source
}

// A note is an Extended DNS Error (RFC 8914), if present.
type note struct {
	present bool
	code    uint16
	text    string
}

func noted(code uint16, text string) note { return note{true, code, text} }

// tag is the part of a note that the cache keeps.
func (n note) tag() uint32 {
	if !n.present {
		return 0
	}
	return 1<<16 | uint32(n.code)
}

// A failure is a reply without data.
type failure struct {
	rcode int
	note  note
	// bogus means that a validator, ours or the upstream's, rejected the data.
	// Neither another upstream nor a stale answer may then stand in for it.
	bogus bool
}

func failed(rcode int, code uint16, text string) *failure {
	return &failure{rcode: rcode, note: noted(code, text)}
}

var (
	errOverloaded   = failed(dns.RcodeRefused, dns.ExtendedErrorCodeOther, "too many queries in flight")
	errShuttingDown = failed(dns.RcodeServerFailure, dns.ExtendedErrorCodeNotReady, "shutting down")
	errNoUpstream   = failed(dns.RcodeServerFailure, dns.ExtendedErrorCodeNetworkError, "no upstream is known")
	errUnreachable  = failed(dns.RcodeServerFailure, dns.ExtendedErrorCodeNetworkError, "the upstream cannot be reached")
	errBadReply     = failed(dns.RcodeServerFailure, dns.ExtendedErrorCodeInvalidData, "the upstream's reply is unusable")
	errTimeout      = failed(dns.RcodeServerFailure, dns.ExtendedErrorCodeNoReachableAuthority, "no upstream answered in time")
	errLoop         = failed(dns.RcodeServerFailure, dns.ExtendedErrorCodeOther, "forwarding loop")
)

// noteOf keeps the code of an upstream's error; its text stays at that hop.
func noteOf(reply *wire.Message) note {
	code, _, ok := reply.EDNS.Options.ExtendedError()
	return note{present: ok, code: code}
}

func failureOf(reply *wire.Message) *failure {
	switch reply.Rcode {
	case dns.RcodeServerFailure, dns.RcodeRefused, dns.RcodeNotImplemented:
		n := noteOf(reply)
		return &failure{reply.Rcode, n, n.code >= dns.ExtendedErrorCodeDNSBogus && n.code <= dns.ExtendedErrorCodeNSECMissing}
	}
	return errBadReply // the other codes are about our query, not the client's
}

func (p *Proxy) newCache() *cache.Cache {
	stats := p.stats
	unread := func() { stats.predictionsWasted.Add(1) }
	if p.options.Cache.Size == 0 {
		return cache.New(predictedSize, 0, unread)
	}
	return cache.New(p.options.Cache.Size, p.options.Cache.ServeStale, unread)
}

// fromCache appends the cached answer to dst. If it reports refresh, the caller
// calls p.refresh once it holds no lock.
func (p *Proxy) fromCache(dst []byte, about subject, qtype uint16, now instant) (_ []byte, a answer, refresh, ok bool) {
	start := len(dst)
	dst, hit, ok := p.cache.Get(dst, about.key(qtype), now.total)
	if !ok {
		return dst, a, false, false
	}
	return dst, p.cachedAnswer(dst[start:], hit), hit.Refresh, true
}

func (p *Proxy) cachedAnswer(packed []byte, hit cache.Hit) answer {
	a := answer{packed, note{present: hit.Tag != 0, code: uint16(hit.Tag)}, fromCache}
	if hit.Predicted {
		p.stats.predictionUsed()
	}
	if hit.Stale {
		a.source, a.note = fromStale, noted(dns.ExtendedErrorCodeStaleAnswer, "")
		if packed[3]&15 == dns.RcodeNameError {
			a.note.code = dns.ExtendedErrorCodeStaleNXDOMAINAnswer
		}
		packed[3] &^= byte(wire.AD) // its signatures may have expired
	}
	return a
}

// remember stores a for as long as life, which may be no time at all.
func (p *Proxy) remember(about subject, qtype uint16, a answer, life time.Duration, predicted bool, now instant) {
	if p.options.Cache.Size == 0 {
		if !predicted {
			return
		}
		life = min(life, predictedLife)
	}
	unchecked := p.validator != nil && about.variant&wantsCD != 0
	if unchecked {
		life = min(life, uncheckedLife)
	}
	entry := cache.Entry{Packed: a.packed, Life: life, Tag: a.note.tag(), Predicted: predicted, NoStale: unchecked || a.source == fromFailure}
	p.cache.Put(about.key(qtype), entry, now.total)
}

// boundTTLs caps the TTLs in m and returns how long m may be cached. A denial
// lasts for the smaller of its SOA's TTL and MINIMUM, and without an SOA it is
// not cached at all (RFC 2308 §5).
func boundTTLs(m *wire.Message, positive bool) time.Duration {
	least, cacheable := uint32(maxTTL), positive
	for i, r := range m.Authority {
		if r.Type == dns.TypeSOA && !positive && len(r.Data) >= 22 {
			m.Authority[i].TTL = min(r.TTL, binary.BigEndian.Uint32(r.Data[len(r.Data)-4:]), maxNegativeTTL)
			cacheable = true
		}
	}
	for _, section := range [...][]wire.Record{m.Answer, m.Authority, m.Additional} {
		for i := range section {
			section[i].TTL = min(section[i].TTL, maxTTL)
			least = min(least, section[i].TTL)
		}
	}
	if !cacheable {
		return 0
	}
	return time.Duration(least) * time.Second
}
