package upstream

import (
	"context"
	"net"
	"net/netip"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/miekg/dns"

	"mqproxy/internal/wire"
)

const resolverAddr = "192.0.2.53:53"

// addresses adds those of the asked family to a reply, behind an alias.
func addresses(ttl uint32, ips ...string) func(*wire.Message) {
	return func(m *wire.Message) {
		target := wire.MustName("host.example")
		for _, ip := range ips {
			if addr := netip.MustParseAddr(ip); addr.Is4() == (m.Question.Type == dns.TypeA) {
				m.Answer = append(m.Answer, wire.Record{Name: target, Type: m.Question.Type, Class: dns.ClassINET, TTL: ttl, Data: addr.AsSlice()})
			}
		}
		m.Answer = append(m.Answer,
			wire.Record{Name: wire.MustName("unrelated.example"), Type: dns.TypeA, Class: dns.ClassINET, Data: []byte{203, 0, 113, 66}},
			wire.Record{Name: m.Question.Name, Type: dns.TypeCNAME, Class: dns.ClassINET, TTL: 3600, Data: target})
	}
}

func locating(ttl uint32, ips ...string) func(*seen) {
	return func(q *seen) { q.answer(addresses(ttl, ips...)) }
}

// A world is a simulated upstream with a name, and its bootstrap resolver.
type world struct {
	resolver, server *server
	u                *Upstream
	down             atomic.Value // the prefix of the addresses that cannot be reached
}

// inWorlds runs test for UDP and TCP. Addresses that are down refuse, or else
// drop everything.
func inWorlds(t *testing.T, refuse bool, test func(*testing.T, *world)) {
	each(t, "udp tcp", func(t *testing.T, scheme string) {
		synctest.Test(t, func(t *testing.T) {
			w := &world{resolver: simulate(t, "", ignoring), server: simulate(t, scheme+"://dns.example", answering)}
			w.down.Store("none")
			void := simulate(t, "", ignoring)
			w.u = w.server.client(func(o *Options) {
				o.Bootstrap = func() []netip.AddrPort {
					return []netip.AddrPort{netip.MustParseAddrPort("192.0.2.54:53"), netip.MustParseAddrPort(resolverAddr)}
				}
				o.Dial = func(ctx context.Context, network, address string) (net.Conn, error) {
					down := strings.HasPrefix(address, w.down.Load().(string))
					switch {
					case address == "192.0.2.54:53", down && refuse:
						return unreachable(ctx, network, address)
					case down && network == "tcp":
						return hang(ctx, network, address)
					case down:
						return void.options.Dial(ctx, network, address)
					case address == resolverAddr:
						return w.resolver.options.Dial(ctx, network, address)
					}
					return w.server.options.Dial(ctx, network, address)
				}
			})
			test(t, w)
		})
	})
}

// reaches checks where an exchange ends up, and how soon.
func (w *world) reaches(t *testing.T, want string, within time.Duration) {
	t.Helper()
	start := time.Now()
	if _, err := w.u.Exchange(t.Context(), query("a.example")); err != nil {
		t.Fatal(err)
	}
	equal(t, "server", w.server.last().peer, want)
	if took := time.Since(start); took > within {
		t.Errorf("took %v, want at most %v", took, within)
	}
}

func TestABrokenFamilyCostsOneShortWait(t *testing.T) {
	for refuse, wait := range map[bool]time.Duration{true: 0, false: 300 * time.Millisecond} {
		inWorlds(t, refuse, func(t *testing.T, w *world) {
			w.resolver.play(locating(60, "2001:db8::1", "192.0.2.1"))
			w.down.Store("[")
			equal(t, "ready", w.u.Ready(), false)
			w.reaches(t, "192.0.2.1:53", wait)
			equal(t, "ready", w.u.Ready(), true)
			time.Sleep(2 * idleTimeout)
			w.reaches(t, "192.0.2.1:53", 0)
		})
	}
}

func TestIPv6ComesFirst(t *testing.T) {
	inWorlds(t, true, func(t *testing.T, w *world) {
		w.resolver.play(locating(3600, "192.0.2.1", "2001:db8::1"))
		w.reaches(t, "[2001:db8::1]:53", 0)
		time.Sleep(2 * idleTimeout)
		w.reaches(t, "[2001:db8::1]:53", 0)
		equal(t, "bootstrap queries", len(w.resolver.seen()), 2)
	})
}

func TestAStalledFamilyDoesNotHoldTheOther(t *testing.T) {
	inWorlds(t, true, func(t *testing.T, w *world) {
		w.resolver.play(func(q *seen) {
			if q.Question.Type == dns.TypeA {
				q.answer(addresses(60, "192.0.2.1"))
			}
		})
		w.reaches(t, "192.0.2.1:53", resolutionDelay)
	})
}

func TestAnUpstreamMoves(t *testing.T) {
	inWorlds(t, true, func(t *testing.T, w *world) {
		w.resolver.play(locating(60, "192.0.2.1"))
		w.reaches(t, "192.0.2.1:53", 0)

		// On expiry. UDP does not wait for the lookup, so it follows with the next socket.
		w.resolver.play(locating(3600, "192.0.2.2"))
		time.Sleep(2 * idleTimeout)
		ask(t, w.u)
		time.Sleep(2 * idleTimeout)
		w.reaches(t, "192.0.2.2:53", 0)

		// On failure.
		w.resolver.play(locating(3600, "192.0.2.3"))
		w.down.Store("192.0.2.2")
		time.Sleep(2 * idleTimeout)
		w.reaches(t, "192.0.2.3:53", 0)

		w.resolver.play(locating(3600, "192.0.2.4"))
		w.u.Reset()
		w.reaches(t, "192.0.2.4:53", 0)
	})
}

func TestKnownAddressesOutliveTheResolver(t *testing.T) {
	inWorlds(t, true, func(t *testing.T, w *world) {
		w.resolver.play(locating(1, "192.0.2.1"))
		w.reaches(t, "192.0.2.1:53", 0)
		for _, script := range []func(*seen){ignoring, answering, func(q *seen) { q.answer(rcode(dns.RcodeServerFailure)) }} {
			w.resolver.play(script)
			time.Sleep(2 * idleTimeout)
			w.reaches(t, "192.0.2.1:53", lookupGrace)
		}
	})
}

func TestNoNetworkAtStart(t *testing.T) {
	inWorlds(t, true, func(t *testing.T, w *world) {
		w.down.Store("")
		send(t, w.u, query("a.example")).fails("dns.example", "bootstrap", "unreachable")
		w.down.Store("none")
		w.resolver.play(answering)
		time.Sleep(lookupInterval)
		for range 10 {
			send(t, w.u, query("a.example")).fails("no address")
		}
		equal(t, "bootstrap queries", len(w.resolver.seen()), 2)
		w.resolver.play(locating(60, "192.0.2.1"))
		time.Sleep(lookupInterval)
		w.reaches(t, "192.0.2.1:53", 0)
	})
}

func TestByNameOnRealSockets(t *testing.T) {
	each(t, allSchemes, func(t *testing.T, scheme string) {
		s, resolver := serve(t, scheme, answering), serve(t, "udp", locating(60, "127.0.0.1"))
		ask(t, s.client(func(o *Options) { o.Address = strings.Replace(o.Address, "127.0.0.1", "localhost", 1) }))
		ask(t, s.client(func(o *Options) {
			o.Address, o.TLS.ServerName = strings.Replace(o.Address, "127.0.0.1", "dns.example", 1), ""
			o.Bootstrap = func() []netip.AddrPort {
				return []netip.AddrPort{netip.MustParseAddrPort(strings.TrimPrefix(resolver.options.Address, "udp://"))}
			}
		}))
	})
}
