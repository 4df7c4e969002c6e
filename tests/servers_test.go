package tests

import (
	"fmt"
	"maps"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"mqproxy/internal/testenv"
)

// A zone is one for a real server to serve.
type zone struct {
	origin  string // with its final dot
	records string // in zone-file form; an SOA and an NS are added if it has no SOA
	sign    bool   // Knot only: sign it with a new key, under the policy "signing"
}

// A server is another project's DNS server on loopback, killed when the test ends.
type server struct {
	*process
	addr  string // host:port, for UDP and TCP
	zones []zone
}

func newServer(t testing.TB, name string, zones []zone, args ...string) *server {
	t.Helper()
	argv := append([]string{testenv.Need(t, name)}, args...)
	s := &server{process: newProcess(t), addr: freeAddr(t), zones: zones}
	s.argv = argv
	return s
}

// start runs the server, also after a kill, and waits until it has its zones.
func (s *server) start() {
	s.t.Helper()
	s.launch(func() bool {
		for _, z := range s.zones {
			client := dns.Client{Net: "tcp", Timeout: time.Second}
			query := question(z.origin, dns.TypeSOA, false)
			query.CheckingDisabled = true
			if reply, _, err := client.Exchange(query, s.addr); err != nil || len(reply.Answer) == 0 {
				return false
			}
		}
		return accepts(s.addr)
	})
}

// writeZone writes a zone's file and returns its path.
func (s *server) writeZone(z zone) string {
	text := "$ORIGIN " + z.origin + "\n$TTL 300\n"
	if !strings.Contains(z.records, "SOA") {
		text += "@ SOA ns hostmaster 1 3600 600 86400 300\n@ NS ns\nns A 127.0.0.1\n"
	}
	return s.write("db."+z.origin+"zone", text+z.records+"\n")
}

// ds returns the DS record of a signed zone, for its parent or as a trust anchor.
func (s *server) ds(origin string) string {
	s.t.Helper()
	for _, record := range ask(s.t, s.addr, origin, dns.TypeDNSKEY).Answer {
		if key, ok := record.(*dns.DNSKEY); ok && key.Flags&dns.SEP != 0 {
			return key.ToDS(dns.SHA256).String() + "\n"
		}
	}
	s.t.Fatalf("%s has no key-signing key", origin)
	return ""
}

// atPort returns host:port as host@port, the form of Unbound and Knot.
func atPort(addr string) string { return strings.Replace(addr, ":", "@", 1) }

// An unboundConfig says where Unbound finds names. Those under none of its
// zones, stubs and forwards are refused.
type unboundConfig struct {
	zones    []zone            // resolved from files
	stubs    map[string]string // origin to the host:port of its authoritative server
	forwards map[string]string // origin to the host:port of a resolver
	anchors  string            // DS or DNSKEY records; with any, it validates
	extra    string            // further lines of the server clause, or further clauses
}

// unboundBase keeps Unbound on loopback twice over: it sends from 127.0.0.1
// only, and the listed networks are all of IPv4 but 127.0.0.0/8.
const unboundBase = `server:
	interface: %s
	outgoing-interface: 127.0.0.1
	do-ip6: no
	do-not-query-localhost: no
	do-not-query-address: 0.0.0.0/2
	do-not-query-address: 64.0.0.0/3
	do-not-query-address: 96.0.0.0/4
	do-not-query-address: 112.0.0.0/5
	do-not-query-address: 120.0.0.0/6
	do-not-query-address: 124.0.0.0/7
	do-not-query-address: 126.0.0.0/8
	do-not-query-address: 128.0.0.0/1
	outgoing-port-avoid: 0-32767
	username: ""
	chroot: ""
	directory: %q
	pidfile: ""
	use-syslog: no
	so-reuseport: no
	trust-anchor-signaling: no
	val-log-level: 2
	local-zone: "test." nodefault
`

// startUnbound starts Unbound as a recursive resolver.
func startUnbound(t testing.TB, c unboundConfig) *server {
	t.Helper()
	s := newServer(t, "unbound", c.zones, "-d", "-c", "unbound.conf")
	config := fmt.Sprintf(unboundBase, atPort(s.addr), s.dir)
	if c.anchors != "" {
		config += fmt.Sprintf("trust-anchor-file: %q\n", s.write("anchors", c.anchors))
	}
	config += c.extra + "\n"
	origins := maps.Collect(maps.All(c.stubs))
	maps.Copy(origins, c.forwards)
	for _, z := range c.zones {
		origins[z.origin] = ""
		config += fmt.Sprintf("auth-zone:\n name: %q\n zonefile: %q\n for-downstream: no\n", z.origin, s.writeZone(z))
	}
	for origin, addr := range c.stubs {
		config += fmt.Sprintf("stub-zone:\n name: %q\n stub-addr: %s\n", origin, atPort(addr))
	}
	for origin, addr := range c.forwards {
		config += fmt.Sprintf("forward-zone:\n name: %q\n forward-addr: %s\n", origin, atPort(addr))
	}
	if _, hasRoot := origins["."]; !hasRoot {
		config += "server:\n local-zone: . refuse\n"
		for origin := range origins {
			config += fmt.Sprintf(" local-zone: %q transparent\n", origin)
		}
	}
	s.write("unbound.conf", config)
	s.start()
	return s
}

// bindBase leaves BIND no cause to send a query of its own.
const bindBase = `controls {};
options {
	directory %q;
	pid-file none;
	session-keyfile none;
	listen-on port %s { 127.0.0.1; };
	listen-on-v6 { none; };
	query-source address 127.0.0.1;
	recursion no;
	notify no;
	dnssec-validation no;
	%s
};
`

// startBIND starts BIND as an authoritative server, with further options.
func startBIND(t testing.TB, options string, zones ...zone) *server {
	t.Helper()
	s := newServer(t, "named", zones, "-g", "-4", "-n", "1", "-c")
	config := fmt.Sprintf(bindBase, s.dir, portOf(s.addr), options)
	for _, z := range zones {
		config += fmt.Sprintf("zone %q { type primary; file %q; };\n", z.origin, s.writeZone(z))
	}
	s.argv = append(s.argv, s.write("named.conf", config))
	s.start()
	return s
}

const knotBase = `server:
  listen: %s
  rundir: %[2]q
  udp-workers: 1
  tcp-workers: 1
  background-workers: 1
database:
  storage: %[2]q
log:
  - target: stderr
    any: info
policy:
  - id: signing
    %s
zone:
`

// startKnot starts Knot as an authoritative server. Each line of policy, such
// as "nsec3: on", is a setting for the zones that it signs.
func startKnot(t testing.TB, policy string, zones ...zone) *server {
	t.Helper()
	s := newServer(t, "knotd", zones, "-c", "knot.conf")
	config := fmt.Sprintf(knotBase, atPort(s.addr), s.dir, strings.ReplaceAll(policy, "\n", "\n    "))
	for _, z := range zones {
		config += fmt.Sprintf("  - domain: %q\n    file: %q\n    dnssec-signing: %t\n    dnssec-policy: signing\n",
			z.origin, s.writeZone(z), z.sign)
	}
	s.write("knot.conf", config)
	s.start()
	return s
}

// startDnsmasq starts dnsmasq as a forwarder to upstream, with further options.
func startDnsmasq(t testing.TB, upstream string, options ...string) *server {
	t.Helper()
	s := newServer(t, "dnsmasq", nil, "--no-daemon", "--conf-file=/dev/null", "--no-resolv", "--no-hosts",
		"--bind-interfaces", "--listen-address=127.0.0.1", "--server="+strings.Replace(upstream, ":", "#", 1))
	s.argv = append(append(s.argv, "--port="+portOf(s.addr)), options...)
	s.start()
	return s
}

// startDnsdist starts dnsdist with the Lua config that names its servers.
func startDnsdist(t testing.TB, config string) *server {
	t.Helper()
	s := newServer(t, "dnsdist", nil, "--supervised", "--disable-syslog", "-C", "dnsdist.conf")
	// Without the empty suffix it asks the system's resolver for security advisories.
	s.write("dnsdist.conf", fmt.Sprintf("setSecurityPollSuffix('')\nsetLocal(%q)\n%s\n", s.addr, config))
	s.start()
	return s
}
