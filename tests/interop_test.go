package tests

import (
	"encoding/base64"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"mqproxy/capability"
	"mqproxy/internal/address"
	"mqproxy/internal/selfsign"
	"mqproxy/internal/testenv"
)

// checkSameTriple compares a name's triple at addr with that at the reference.
func checkSameTriple(t *testing.T, addr, reference, name string, do bool) {
	t.Helper()
	want := askTriple(t, reference, name, do)
	for i, got := range askTriple(t, addr, name, do) {
		if got.Rcode != want[i].Rcode || !slices.Equal(recordLines(got.Answer), recordLines(want[i].Answer)) ||
			!slices.Equal(recordLines(got.Ns), recordLines(want[i].Ns)) {
			t.Errorf("through the proxy:\n%s\ndirectly:\n%s", got, want[i])
		}
	}
}

func TestKdigSpeaksEveryTransport(t *testing.T) {
	kdig := testenv.Need(t, "kdig")
	resolver := startSignedResolver(t, transports()...)
	p := startProxy(t, everyListener+unhurried+forwardTo(resolver.addr))
	verify := []string{"+tls-ca=" + p.cert.CertFile, "+tls-hostname=" + selfsign.Name}
	for _, c := range []struct {
		transport string
		options   []string
	}{
		{address.UDP, []string{"+notcp", "+cookie"}},
		{address.TCP, []string{"+tcp"}},
		{address.TLS, verify},
		{address.TLS, []string{"+tls-pin=" + base64.StdEncoding.EncodeToString(p.cert.Pin[:])}},
		{address.QUIC, append(verify, "+quic")},
		{address.HTTPS, append(verify, "+https")},
		{address.HTTPS, append(verify, "+https-get")},
	} {
		t.Run(c.transport, func(t *testing.T) {
			addr, name := p.listener(c.transport).HostPort(), shapeNames(c.transport)[0]
			got, want := kdigTriple(t, addr, name, append(c.options, "+dnssec")...), kdigTriple(t, resolver.addr, name, "+dnssec")
			if got != want {
				t.Errorf("through the proxy:\n%s\n\nfrom Unbound:\n%s", got, want)
			}

			// MQTYPE-Query, listing AAAA and HTTPS.
			merged, err := kdigLines(kdig, atPort(addr), append(c.options, "+ednsopt=20:001c0041", name, "A")...)
			records := []string{"NOERROR", name + " IN A 192.0.2.1", name + " IN AAAA 2001:db8::1", name + " IN HTTPS 1 . alpn=h2,h3"}
			if err != nil || !slices.Equal(merged, records) {
				t.Errorf("merged reply: %q, %v; want %q", merged, err, records)
			}
		})
	}
}

func TestServersWithoutMQTYPEAsUpstreams(t *testing.T) {
	for name, start := range map[string]func(*testing.T) *server{
		"BIND":    func(t *testing.T) *server { return startBIND(t, "minimal-responses yes;", shapesZone("a")) },
		"Knot":    func(t *testing.T) *server { return startKnot(t, "nsec3: on", shapesZone("a")) },
		"Unbound": func(t *testing.T) *server { return startSignedResolver(t, "a") },
	} {
		for _, transport := range []string{address.UDP, address.TCP} {
			t.Run(name+"/"+transport, func(t *testing.T) {
				upstream := start(t)
				p := startProxy(t, unhurried+forwardTo(transport+"://"+upstream.addr))
				warmUpUntil(t, p, capability.Unsupported)
				for _, name := range shapeNames("a") {
					checkSameTriple(t, p.addr, upstream.addr, name, false)
					checkSameTriple(t, p.addr, upstream.addr, name, true)
				}
				if cause := p.status().Upstreams[0].MQTYPE.Cause; cause != capability.Ignores {
					t.Errorf("the cause is %q, want %q", cause, capability.Ignores)
				}
			})
		}
	}
}

func TestBINDThatRequiresCookies(t *testing.T) {
	bind := startBIND(t, "require-server-cookie yes; querylog yes;", shapesZone("a"))
	p := startProxy(t, unhurried+forwardTo(bind.addr))
	for _, name := range shapeNames("a")[:3] {
		if reply := ask(t, p.addr, name, dns.TypeA); len(reply.Answer) == 0 {
			t.Fatalf("no answer:\n%s", reply)
		}
		// BIND's flags: recursion desired, EDNS 0, and a valid cookie; TCP would add a T.
		bind.awaitLog("query: " + strings.TrimSuffix(name, ".") + " IN A +E(0)V ")
	}
}

func TestDnsmasqInFrontKeepsOneQueryPerName(t *testing.T) {
	resolver := startSignedResolver(t, "a", "b", "c")
	far := startProxy(t, everyListener+unhurried+forwardTo(resolver.addr))
	near := startProxy(t, unhurried+far.asUpstream(address.QUIC))
	dnsmasq := startDnsmasq(t, near.addr)
	meter := newLinkMeter(t, near, far)
	for _, name := range slices.Concat(shapeNames("a"), shapeNames("b")) {
		meter.measure(name, func() { checkSameTriple(t, dnsmasq.addr, resolver.addr, name, false) })
	}
	for _, name := range shapeNames("c") {
		meter.measure(name, func() { checkSameTriple(t, dnsmasq.addr, resolver.addr, name, true) })
	}
}

func TestTwoServersBehindDnsdist(t *testing.T) {
	resolver := startSignedResolver(t, "a", "b", "c")
	for _, transport := range []string{address.UDP, address.TCP} {
		t.Run(transport, func(t *testing.T) {
			config := "setServerPolicy(roundrobin)\n"
			var servers []*instance
			for range 2 {
				far := startProxy(t, unhurried+forwardTo(resolver.addr))
				// setUp turns off the health checks, which would be counted.
				servers, config = append(servers, far), config+fmt.Sprintf("newServer({address = %q}):setUp()\n", far.addr)
			}
			near := startProxy(t, unhurried+forwardTo(transport+"://"+startDnsdist(t, config).addr))
			meter := newLinkMeter(t, near, servers...)
			before := []uint64{servers[0].status().Queries["upstream"], servers[1].status().Queries["upstream"]}
			for _, name := range slices.Concat(shapeNames("a"), shapeNames("b"), shapeNames("c")) {
				meter.measure(name, func() { checkSameTriple(t, near.addr, resolver.addr, name, true) })
			}
			for i, far := range servers {
				if far.status().Queries["upstream"] == before[i] {
					t.Errorf("server %d answered none of the names", i+1)
				}
			}
			if state := near.status().Upstreams[0].MQTYPE; state.Verdict != capability.Supported || state.Failures > 0 {
				t.Errorf("alternating servers unsettled the verdict: %+v", state)
			}
		})
	}
}
