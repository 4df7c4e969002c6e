// Package proxy answers DNS queries by forwarding them, and asks for the types
// of one name together where the upstream supports MQTYPE (RFC 10029).
//
// It takes and returns messages in wire form and opens no listening socket.
// A query's way starts at [Proxy.Serve]: admission, local names, the cache,
// then a flight, which holds the open questions of one name until an upstream
// has answered each.
package proxy

import (
	"bytes"
	"context"
	"errors"
	"log/slog"
	"net/netip"
	"sync"
	"sync/atomic"

	"mqproxy/capability"
	"mqproxy/internal/cache"
	"mqproxy/internal/cookie"
	"mqproxy/internal/dnssec"
	"mqproxy/internal/mqtype"
	"mqproxy/internal/wire"
)

// A Client is the sender of a query.
type Client struct {
	Addr      netip.Addr
	Stream    bool // not UDP: no datagram limits the reply, and Addr is proven
	Encrypted bool
	QUIC      bool // replies are padded even if the query is not
	Certified bool // it showed a trusted certificate, which admits it from any address
}

// A Proxy is a caching forwarder. Its methods are safe for concurrent use.
type Proxy struct {
	options  Options
	logger   *slog.Logger
	dialects []mqtype.Dialect // that clients may use
	secret   cookie.Secret
	stats    *stats

	clock     clock
	watcher   watcher
	admission admission
	routes    routes
	predictor predictor
	cache     *cache.Cache
	flights   [flightShards]flightShard
	validator *dnssec.Validator // nil unless it validates
	scratch   sync.Pool

	successor atomic.Pointer[Proxy]
	tasks     tasks
}

// New returns a proxy. It opens no socket until a query needs one, so it
// starts without a network.
func New(options Options) (*Proxy, error) { return build(options, nil) }

// Reconfigure returns a proxy with new options and an empty cache that carries
// on p's counters and cookies. The caller sends queries to it and then shuts p
// down; a query that reaches p after that is passed on.
func (p *Proxy) Reconfigure(options Options) (*Proxy, error) {
	next, err := build(options, p)
	if err == nil {
		p.successor.Store(next)
	}
	return next, err
}

func build(options Options, previous *Proxy) (*Proxy, error) {
	if err := options.Validate(); err != nil {
		return nil, err
	}
	p := &Proxy{options: options, logger: options.Logger}
	if p.logger == nil {
		p.logger = slog.New(slog.DiscardHandler)
	}
	if previous != nil {
		p.secret, p.stats = previous.secret, previous.stats
	} else {
		p.secret, p.stats = cookie.NewSecret(), newStats()
	}
	if p.options.Capabilities == nil {
		p.options.Capabilities = capability.Open("", p.logger)
	}
	p.dialects, _ = options.Server.dialects()
	p.scratch.New = func() any { return new(scratch) }
	p.clock.start()
	p.admission.init()
	p.predictor.init(options.Batch.Types)
	p.cache = p.newCache()
	if err := errors.Join(p.buildRoutes(), p.startValidator()); err != nil {
		return nil, err
	}
	p.tasks.init()
	p.startWatching()
	return p, nil
}

// Serve answers a query. It never blocks, and does not keep query.
//
// It calls respond exactly once, before it returns or later from another
// goroutine. respond must not block or keep reply. A nil reply means that the
// message deserves none.
func (p *Proxy) Serve(query []byte, from Client, respond func(reply []byte)) {
	s := p.getScratch()
	defer p.release(s)
	r := &request{proxy: p, respond: respond, arrived: p.now()}
	refusal, ok := p.read(r, &s.message, query, from)
	if !ok {
		respond(nil)
		return
	}
	if refusal == nil {
		refusal = p.admit(r)
	}
	switch next := p.successor.Load(); {
	case refusal == errShuttingDown && next != nil:
		next.Serve(query, from, respond)
	case refusal != nil:
		r.refuse(refusal)
	case r.merged || r.chain.asked:
		p.serveExtended(r)
	default:
		p.resolve(r.subject, []uint16{r.qtype}, r, r.arrived, s)
	}
}

// Exchange is Serve for a caller that waits. It returns an error if ctx ends
// first, or if query is not a query.
func (p *Proxy) Exchange(ctx context.Context, query []byte, from Client) ([]byte, error) {
	replies := make(chan []byte, 1)
	p.Serve(query, from, func(reply []byte) { replies <- bytes.Clone(reply) })
	select {
	case reply := <-replies:
		if reply == nil {
			return nil, errors.New("the message is not a DNS query")
		}
		return reply, nil
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

// Shutdown stops taking queries, waits for those in flight until ctx ends, and
// closes the upstreams. The queries that remain get SERVFAIL, and the error is
// then ctx's.
func (p *Proxy) Shutdown(ctx context.Context) error {
	err := p.admission.drain(ctx)
	p.tasks.stop()
	for _, s := range p.routes.close() {
		_ = s.upstream.Close()
	}
	p.abandonFlights()
	p.tasks.wait()
	return err
}

// A subject is a name with all else that its types must share to share an
// exchange.
type subject struct {
	name    wire.Name // in lower case
	hash    uint64
	class   uint16
	variant variant
}

// A variant holds the flags of a query that change its answer.
type variant uint8

const (
	wantsDO variant = 1 << iota
	wantsCD
	wantsRD
)

func (s subject) key(qtype uint16) cache.Key {
	return cache.Key{Name: s.name, Hash: s.hash, Type: qtype, Class: s.class, Variant: uint8(s.variant)}
}

// tasks owns the proxy's goroutines.
type tasks struct {
	ctx    context.Context
	cancel context.CancelFunc

	mu      sync.Mutex
	running sync.WaitGroup
}

func (t *tasks) init() { t.ctx, t.cancel = context.WithCancel(context.Background()) }

// start runs task on a new goroutine, unless the proxy has stopped.
func (t *tasks) start(task func(context.Context)) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.ctx.Err() != nil {
		return false
	}
	t.running.Go(func() { task(t.ctx) })
	return true
}

func (t *tasks) stop() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.cancel()
}

func (t *tasks) wait() { t.running.Wait() }
