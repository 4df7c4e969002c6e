package tests

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"mqproxy/internal/address"
	"mqproxy/internal/lab"
	"mqproxy/internal/wire"
)

// deepName lies three zone cuts below the root.
const deepName = "www.deep.nsec.example."

func TestColdValidatedTripleTakesOneExchange(t *testing.T) {
	h := startHierarchy(t)
	resolver := h.resolver("")
	for _, scheme := range []string{address.TLS, address.QUIC} {
		t.Run(scheme, func(t *testing.T) {
			far := startProxy(t, everyListener+unhurried+forwardTo(resolver.addr))
			target := far.listener(scheme).HostPort()
			link, err := lab.NewLink(netip.MustParseAddrPort(target), lab.Conditions{RTT: 40 * time.Millisecond}, 1)
			if err != nil {
				t.Fatal(err)
			}
			t.Cleanup(link.Close)
			near := startProxy(t, validating(t, h.anchor)+strings.Replace(far.asUpstream(scheme), target, link.Addr().String(), 1))
			learnUpstream(t, near)
			// A busy machine can delay the reply until it is hedged. That says
			// nothing either way, so the measurement is then made again.
			eventually(t, "a lookup without a hedge", func() bool {
				near.restart() // only the saved capabilities are left
				before := queriesAnswered(far)
				for _, reply := range askTriple(t, near.addr, deepName, true) {
					if verdictOf(reply) != "secure NOERROR" || len(reply.Answer) != 2 {
						t.Fatalf("got\n%s", reply)
					}
				}
				status := near.status()
				if status.Batch.Hedges > 0 {
					near.stop()
					far.restart() // so that no late query is counted next time
					return false
				}
				eventually(t, "the far end's count", func() bool { return queriesAnswered(far) > before })
				if sent, answered := status.Upstreams[0].Queries, queriesAnswered(far)-before; sent != 1 || answered != 1 {
					t.Errorf("%d queries sent and %d answered, want one", sent, answered)
				}
				return true
			})
		})
	}
}

// A datagram holds only the top of this chain. The DS and DNSKEY sets of each
// lower zone then share a query (RFC 10029 A.2).
func TestPartialChainIsCompleted(t *testing.T) {
	h := startHierarchy(t)
	far := startProxy(t, unhurried+forwardTo(h.resolver("").addr))
	near := startProxy(t, validating(t, h.anchor)+far.asUpstream(address.UDP))
	learnUpstream(t, near)
	before := near.status().Batch.Sizes[1]
	wantVerdict(t, near, parseQuestion(deepName+" A", true), "secure NOERROR")
	if pairs := near.status().Batch.Sizes[1] - before; pairs < 2 {
		t.Errorf("%d queries for two types", pairs)
	}
}

func queriesAnswered(p *instance) (sum uint64) {
	for _, count := range p.status().Queries {
		sum += count
	}
	return sum
}

// chainQuery returns a query with DO and a CHAIN option of these bytes.
func chainQuery(text string, data []byte) *dns.Msg {
	query := parseQuestion(text, true)
	query.IsEdns0().Option = []dns.EDNS0{&dns.EDNS0_LOCAL{Code: wire.OptionChain, Data: data}}
	return query
}

// chainOption returns the trust point in a message's option, which may be "".
func chainOption(m *dns.Msg) (trustPoint string, has bool) {
	for _, option := range m.IsEdns0().Option {
		if local, ok := option.(*dns.EDNS0_LOCAL); ok && local.Code == wire.OptionChain {
			return wire.Name(local.Data).String(), true
		}
	}
	return "", false
}

// chainSets lists the signed sets in a reply's Authority section, but for the
// SOA. Hashed owner names are left out.
func chainSets(reply *dns.Msg) (sets []string) {
	for _, rr := range reply.Ns {
		sig, ok := rr.(*dns.RRSIG)
		covered := func(r dns.RR) bool { return r.Header().Name == sig.Hdr.Name && r.Header().Rrtype == sig.TypeCovered }
		switch {
		case !ok || sig.TypeCovered == dns.TypeSOA || !slices.ContainsFunc(reply.Ns, covered):
		case sig.TypeCovered == dns.TypeNSEC3:
			sets = append(sets, sig.SignerName+" NSEC3")
		default:
			sets = append(sets, sig.Hdr.Name+" "+dns.Type(sig.TypeCovered).String())
		}
	}
	slices.Sort(sets)
	return slices.Compact(sets)
}

// cutSets returns what chainSets lists for secure zone cuts.
func cutSets(zones ...string) (sets []string) {
	for _, z := range zones {
		sets = append(sets, z+" DS", z+" DNSKEY", z+" NS")
	}
	return sets
}

func exchangeOver(t *testing.T, network string, p *instance, query *dns.Msg) *dns.Msg {
	t.Helper()
	reply, err := tryExchange(network, p.addr, query)
	if err != nil {
		t.Fatal(err)
	}
	return reply
}

func wantChain(t *testing.T, reply *dns.Msg, lowest string, sets ...string) {
	t.Helper()
	slices.Sort(sets)
	if got, has := chainOption(reply); !has || got != lowest || !slices.Equal(chainSets(reply), sets) {
		t.Errorf("want option %q and %q, got %q in\n%s", lowest, sets, chainSets(reply), reply)
	}
}

// The section numbers are those of RFC 7901.
func TestChainServer(t *testing.T) {
	h := startHierarchy(t)
	resolver := h.resolver("")
	for name, config := range map[string]string{"forwarding": unhurried, "validating": validating(t, h.anchor)} {
		t.Run(name, func(t *testing.T) {
			p := startProxy(t, config+forwardTo(resolver.addr))
			t.Run("chains", func(t *testing.T) { checkChains(t, p) })
			t.Run("refusals", func(t *testing.T) { checkChainRefusals(t, p) })
			t.Run("UDP", func(t *testing.T) { checkChainOverUDP(t, p) })
		})
	}
}

// §5.4 and §6.2.
func checkChains(t *testing.T, p *instance) {
	for _, c := range []struct {
		question, trustPoint, lowest string
		sets                         []string
	}{
		{deepName + " A", ".", "deep.nsec.example.", append(cutSets("example.", "nsec.example.", "deep.nsec.example."), ". DNSKEY")},
		{deepName + " A", "NSEC.example.", "deep.nsec.example.", cutSets("deep.nsec.example.")},
		{deepName + " A", "deep.nsec.example.", "deep.nsec.example.", nil},
		{"v4.nsec.example. AAAA", "example.", "nsec.example.", append(cutSets("nsec.example."), "v4.nsec.example. NSEC")},
		{"www.plain.example. A", "example.", "plain.example.", []string{"plain.example. NSEC"}},
		{"www.plain.other. A", "other.", "plain.other.", []string{"other. NSEC3"}},
		{"away.nsec.example. A", "example.", "nsec.example.", cutSets("nsec.example.", "other.", "nsec3.other.")},
		{"www.redirect.nsec.example. A", "nsec.example.", "nsec.example.", cutSets("other.", "nsec3.other.")},
	} {
		reply := exchangeOver(t, "tcp", p, chainQuery(c.question, wire.MustName(c.trustPoint)))
		wantChain(t, reply, c.lowest, c.sets...)
		plain := exchangeOver(t, "tcp", p, parseQuestion(c.question, true))
		if _, has := chainOption(plain); has || !slices.Equal(recordLines(reply.Answer), recordLines(plain.Answer)) {
			t.Errorf("with CHAIN:\n%s\nwithout:\n%s", reply, plain)
		}
	}
}

func checkChainRefusals(t *testing.T, p *instance) {
	const q = deepName + " A"
	for _, network := range []string{"udp", "tcp"} {
		wantChain(t, exchangeOver(t, network, p, chainQuery(q, nil)), "") // §5.1
	}
	outOfPath := exchangeOver(t, "tcp", p, chainQuery(q, wire.MustName("other.")))
	if wantChain(t, outOfPath, ""); len(outOfPath.Answer) != 2 { // §8.2
		t.Errorf("out of path:\n%s", outOfPath)
	}
	for _, malformed := range []string{"\x07example", "\x07exam\x00", "\x00\x00", "\xc0\x0c", strings.Repeat("\x01x", 128) + "\x00"} {
		if reply := exchangeOver(t, "tcp", p, chainQuery(q, []byte(malformed))); reply.Rcode != dns.RcodeFormatError { // §4, §5.4
			t.Errorf("trust point %q:\n%s", malformed, reply)
		}
	}
	for _, data := range [][]byte{nil, wire.Root(), []byte("\x07example")} { // §5.4
		withoutDO, withCD := chainQuery(q, data), chainQuery(q, data)
		withoutDO.IsEdns0().SetDo(false)
		withCD.CheckingDisabled = true
		for _, query := range []*dns.Msg{withoutDO, withCD} {
			reply := exchangeOver(t, "tcp", p, query)
			if _, has := chainOption(reply); has || len(reply.Answer) == 0 || chainSets(reply) != nil {
				t.Errorf("the option is not ignored in\n%s\nwhich got\n%s", query, reply)
			}
		}
	}
}

// §7.2, and the partial chain of §5.4.
func checkChainOverUDP(t *testing.T, p *instance) {
	askWith := func(cookie, trustPoint string) *dns.Msg {
		query := chainQuery(deepName+" A", wire.MustName(trustPoint))
		if cookie != "" {
			query.IsEdns0().Option = append(query.IsEdns0().Option, &dns.EDNS0_COOKIE{Code: dns.EDNS0COOKIE, Cookie: cookie})
		}
		return exchangeOver(t, "udp", p, query)
	}
	const clientCookie = "0123456789abcdef"
	var issued string
	for _, cookie := range []string{"", clientCookie + fmt.Sprintf("01000000%08x%016x", time.Now().Unix(), 0), clientCookie} {
		reply := askWith(cookie, "nsec.example.")
		if wantChain(t, reply, ""); reply.Rcode != dns.RcodeSuccess || len(reply.Answer) != 2 {
			t.Errorf("with cookie %q:\n%s", cookie, reply)
		}
		for _, option := range reply.IsEdns0().Option {
			if c, ok := option.(*dns.EDNS0_COOKIE); ok {
				issued = c.Cookie
			}
		}
	}
	wantChain(t, askWith(issued, "nsec.example."), "deep.nsec.example.", cutSets("deep.nsec.example.")...)
	wantChain(t, askWith(issued, "."), ".", ". DNSKEY")
}
