//go:build !small

package cli

import (
	"bytes"
	"flag"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"mqproxy/internal/lab"
	"mqproxy/internal/mqtype"
	"mqproxy/internal/testenv"
	"mqproxy/internal/wire"
)

// labAddress returns the host and port of a lab resolver on UDP and TCP.
func labAddress(t *testing.T, settings lab.Settings) string {
	t.Helper()
	resolver := new(lab.Resolver)
	resolver.Set(settings)
	server, err := lab.Start(resolver, "")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(server.Close)
	return server.Addr().String()
}

// expectPrinted runs a command line and looks for phrases, however they are spaced.
func expectPrinted(t *testing.T, line string, wantStatus int, phrases ...string) {
	t.Helper()
	status, stdout, stderr := mainOutput(strings.Fields(line)...)
	output := stdout + stderr
	if status != wantStatus || strings.ContainsAny(output, "\x1b\r") {
		t.Errorf("%s: exit status %d, want %d:\n%q", line, status, wantStatus, output)
	}
	for _, phrase := range phrases {
		if !strings.Contains(strings.Join(strings.Fields(output), " "), phrase) {
			t.Errorf("%s: no %q in\n%s", line, phrase, output)
		}
	}
}

func TestQueryPrintsAsDigWould(t *testing.T) {
	bellis, err := mqtype.NewDialect("bellis-06", []uint16{65003})
	if err != nil {
		t.Fatal(err)
	}
	for _, c := range []struct {
		settings lab.Settings
		args     string
		phrases  []string
	}{
		{lab.Settings{}, "a.v4.lab.example", []string{"MQTYPE-Response: AAAA HTTPS", "a.v4.lab.example. 300 IN A 198.", "EXCHANGES: 1", ";; AAAA NODATA"}},
		{lab.Settings{}, "--do --cd a.example mx,txt", []string{"flags: qr rd ra cd;", "flags: do;", "IN RRSIG MX"}},
		{lab.Settings{}, "a.missing.lab.example A", []string{";; Query for", "status: NXDOMAIN"}},
		{lab.Settings{}, "a.badhttps.lab.example", []string{";; Standalone query for a.badhttps.lab.example. HTTPS", "standalone, because the server left it out"}},
		{lab.Settings{}, "--chain . a.example", []string{"using TCP", "SERVER: tcp://"}},
		{lab.Settings{Behaviour: lab.Echo}, "a.example", []string{"MQTYPE-Query: AAAA HTTPS", "EXCHANGES: 3", "echoes the option"}},
		{lab.Settings{Behaviour: lab.ListNothing}, "--no-fallback a.example", []string{"MQTYPE-Response: [empty]", "EXCHANGES: 1", ";; HTTPS no answer"}},
		{lab.Settings{Dialect: bellis}, "--dialect bellis-06 --codes 65003 a.example", []string{"MQTYPE-Response: AAAA HTTPS"}},
		{lab.Settings{Hook: func(e *lab.Exchange) {
			e.Reply.EDNS.Options = wire.Options{}.AddError(dns.ExtendedErrorCodeStaleAnswer, "\x1b[2J").Add(wire.OptionChain, []byte{9}).Add(21, []byte{1})
			e.Reply.Answer[0].Data = []byte("\x03\x1b\r\n")
		}}, "a.example TXT", []string{`EDE: 3 (Stale Answer): "\x1b[2J"`, "OPT=13: 09", "[malformed] 01", `"\027\013\010"`}},
	} {
		expectPrinted(t, "query --timeout 30s @"+labAddress(t, c.settings)+" "+c.args, exitOK, c.phrases...)
	}
	expectPrinted(t, "query --timeout 50ms --no-fallback a.example @"+labAddress(t, lab.Settings{Behaviour: lab.Drop}), exitFailed, "no reply within 50ms")
}

func TestQueryRejectsBadUsage(t *testing.T) {
	server, cert := labAddress(t, lab.Settings{}), testenv.NewCertificate(t)
	for args, want := range map[string]string{
		"":                                "give a name",
		"a..example":                      "not a domain name",
		"192.0.2.1 a.example":             "written @ADDR",
		"bücher.example":                  "xn--",
		"a.example +dnssec":               "option of dig",
		"a.example AAA":                   "unknown record type",
		"a.example A ANY":                 "not a data type",
		"a.example @" + server:            "one @ADDR",
		"a.example --timeout 0s":          "positive",
		"a.example --dialect draft-06":    "two different option codes",
		"a.example --codes x":             "not a number",
		"a.example --pin abc":             "not a pin",
		"a.example --ca " + cert.CertFile: "not encrypted",
	} {
		expectPrinted(t, "query @"+server+" "+args, exitUsage, want)
	}
	expectPrinted(t, "query a.example @tls://"+server+" --cert "+cert.CertFile, exitUsage, "--cert and --key")
	expectPrinted(t, "query a.example @tls://"+server+" --ca "+cert.KeyFile, exitUsage, "--ca: ")
}

func TestQueryDefaultsToTheNameserversOfResolvConf(t *testing.T) {
	// The lab's resolver, told to put every name on loopback.
	server := labAddress(t, lab.Settings{Hook: func(e *lab.Exchange) {
		if e.Query.Question.Type == dns.TypeA {
			e.Reply.Answer[0].Data = []byte{127, 0, 0, 1}
		} else {
			e.Reply.Answer = nil
		}
	}})
	named := "@" + strings.Replace(server, "127.0.0.1", "resolver.example", 1)
	for _, c := range []struct{ resolvConf, args, want string }{
		{"nameserver " + server, "a.example", "SERVER: udp://" + server},
		{"nameserver " + server, "a.example " + named, "SERVER: udp://resolver.example"},
		{"# none", "a.example", "name a resolver with @ADDR"},
		{"# none", "a.example " + named, "give --bootstrap"},
	} {
		f := new(queryFlags)
		f.register(flag.NewFlagSet("", flag.ContinueOnError))
		f.tls.resolvConf = filepath.Join(t.TempDir(), "resolv.conf")
		if err := os.WriteFile(f.tls.resolvConf, []byte(c.resolvConf), 0o600); err != nil {
			t.Fatal(err)
		}
		var output bytes.Buffer
		exitStatus(console{&output, &output}, f.run(t.Context(), console{&output, &output}, strings.Fields(c.args)))
		if !strings.Contains(output.String(), c.want) {
			t.Errorf("%q, %s: no %q in\n%s", c.resolvConf, c.args, c.want, &output)
		}
	}
}
