package proxy

import (
	"context"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/miekg/dns"

	"mqproxy/internal/wire"
	"mqproxy/upstream"
)

// A route is the set of servers for the names under a suffix.
type route struct {
	suffix  wire.Name
	fixed   []*server
	system  bool                      // the system's nameservers serve it too
	servers atomic.Pointer[[]*server] // replaced whole, never changed
}

type routes struct {
	bySuffix map[string]*route // the root is always there
	private  route             // the root's servers that are on a private network
	special  map[string]zoneKind
	insecure []wire.Name
	system   *Upstream // the settings for the system's nameservers, if any route has them

	nameservers atomic.Pointer[[]netip.AddrPort]

	mu      sync.Mutex
	fixed   []*server
	dynamic []*server // the system's
	closed  bool
}

func (p *Proxy) buildRoutes() error {
	r := &p.routes
	r.bySuffix, r.special, r.private.suffix = map[string]*route{}, specialZones(), wire.Root()
	r.insecure, _ = parseNames(p.options.DNSSEC.Insecure)
	for _, u := range p.options.Upstreams {
		if err := p.addUpstream(u); err != nil {
			return err
		}
	}
	if r.bySuffix[string(wire.Root())] == nil {
		return p.addUpstream(Upstream{Options: upstream.Options{Address: System}})
	}
	return nil
}

func (p *Proxy) addUpstream(u Upstream) (err error) {
	r := &p.routes
	var s *server
	if u.Address != System {
		if s, err = p.newServer(u); err != nil {
			return err
		}
		r.fixed = append(r.fixed, s)
	} else if r.system == nil {
		r.system = &u
	}
	suffixes, err := u.suffixes()
	for _, suffix := range suffixes {
		to := r.bySuffix[string(suffix)]
		if to == nil {
			to = &route{suffix: suffix}
			r.bySuffix[string(suffix)] = to
		}
		if s == nil {
			to.system = true
		} else {
			to.fixed = append(to.fixed, s)
		}
	}
	return err
}

// setNameservers makes the routes follow resolv.conf, and reports whether that
// changed a route.
func (p *Proxy) setNameservers(addresses []netip.AddrPort) bool {
	r := &p.routes
	r.mu.Lock()
	defer r.mu.Unlock()
	old := r.nameservers.Swap(&addresses)
	if r.closed || old != nil && (r.system == nil || slices.Equal(*old, addresses)) {
		return false
	}
	var current []*server
	if r.system != nil {
		current = p.systemServers(addresses)
	}
	gone := slices.DeleteFunc(r.dynamic, func(s *server) bool { return slices.Contains(current, s) })
	r.dynamic = slices.DeleteFunc(slices.Clone(current), func(s *server) bool { return slices.Contains(r.fixed, s) })
	r.publish(current)
	if old != nil && len(addresses) > 0 {
		p.cache.Flush() // another network has another view, and a captive portal's answers are lies
	}
	retire := func(context.Context) {
		for _, s := range gone {
			_ = s.upstream.Close()
		}
	}
	if len(gone) > 0 && !p.tasks.start(retire) {
		r.dynamic = append(r.dynamic, gone...) // Shutdown is about to close them
	}
	return r.system != nil
}

func (p *Proxy) systemServers(addresses []netip.AddrPort) (servers []*server) {
	known := slices.Concat(p.routes.fixed, p.routes.dynamic)
	for _, a := range addresses {
		u := *p.routes.system
		u.Address = a.String()
		if i := slices.IndexFunc(known, func(s *server) bool { return s.label == u.label() }); i >= 0 {
			servers = append(servers, known[i])
		} else if s, err := p.newServer(u); err == nil {
			servers = append(servers, s)
		} else {
			p.logger.Warn("skipping a nameserver", "address", a, "error", err)
		}
	}
	return servers
}

func (r *routes) publish(system []*server) {
	for _, to := range r.bySuffix {
		servers := slices.Clone(to.fixed)
		for _, s := range system {
			if to.system && len(servers) < MaxRouteUpstreams && !slices.Contains(servers, s) {
				servers = append(servers, s)
			}
		}
		to.servers.Store(&servers)
		if to.suffix.IsRoot() {
			private := slices.DeleteFunc(slices.Clone(servers), func(s *server) bool { return !s.private })
			r.private.servers.Store(&private)
		}
	}
}

// find returns the route for a question. For a name that must stay local it
// returns no route, and the special-use zone that the name lies in.
func (r *routes) find(name wire.Name, qtype uint16) (to *route, zone wire.Name, kind zoneKind) {
	owner := name
	if qtype == dns.TypeDS && !slices.ContainsFunc(r.insecure, name.Within) {
		owner = name.Parent() // where the DS set lives (RFC 4035 §4.2)
	}
	for suffix := owner; to == nil; suffix = suffix.Parent() {
		to = r.bySuffix[string(suffix)]
	}
	if !to.suffix.IsRoot() {
		return to, nil, ordinary
	}
	zone, kind = r.specialZone(name)
	switch {
	case kind == ordinary, kind == privateZone && len(zone) > len(owner): // RFC 8375 §4: that DS is public
		return to, nil, ordinary
	case kind == privateZone && len(*r.private.servers.Load()) > 0:
		return &r.private, nil, ordinary
	}
	return nil, zone, kind
}

func (r *routes) all() []*server {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.Concat(r.fixed, r.dynamic)
}

// close keeps servers from being added, and returns those that there are.
func (r *routes) close() []*server {
	r.mu.Lock()
	r.closed = true
	r.mu.Unlock()
	return r.all()
}

// domainsOf lists the suffixes routed to s, or nothing if it serves every name.
func (r *routes) domainsOf(s *server) (domains []string) {
	for _, to := range r.bySuffix {
		if slices.Contains(*to.servers.Load(), s) {
			if to.suffix.IsRoot() {
				return nil
			}
			domains = append(domains, to.suffix.String())
		}
	}
	slices.Sort(domains)
	return domains
}
