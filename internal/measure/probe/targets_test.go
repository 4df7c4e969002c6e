package probe

import (
	"slices"
	"strings"
	"testing"
)

func TestTargets(t *testing.T) {
	for given, want := range map[string]string{
		"192.0.2.1":                       "udp://192.0.2.1:53 tcp://192.0.2.1:53 tls://192.0.2.1:853 quic://192.0.2.1:853 https://192.0.2.1:443/dns-query",
		"2001:db8::1":                     "udp://[2001:db8::1]:53 tcp://[2001:db8::1]:53 tls://[2001:db8::1]:853 quic://[2001:db8::1]:853 https://[2001:db8::1]:443/dns-query",
		"@192.0.2.1:5300":                 "udp://192.0.2.1:5300 tcp://192.0.2.1:5300",
		"dns.example:853":                 "tls://dns.example:853 quic://dns.example:853",
		"https://dns.example/q":           "https://dns.example:443/q",
		"192.0.2.1:53 UDP://192.0.2.1:53": "udp://192.0.2.1:53 tcp://192.0.2.1:53",
	} {
		targets, err := Targets(strings.Fields(given))
		var got []string
		for _, target := range targets {
			got = append(got, target.Address.String())
		}
		if err != nil || !slices.Equal(got, strings.Fields(want)) {
			t.Errorf("%s: got %v, %v", given, got, err)
		}
	}
	for _, bad := range [][]string{{":53"}, {"192.0.2.1:0"}, {"ftp://a.example"}, slices.Repeat([]string{"::1"}, maxResolvers+1)} {
		if _, err := Targets(bad); err == nil {
			t.Errorf("%s is no error", bad[0])
		}
	}
}

func lists() map[string]string {
	return map[string]string{
		"# mine\n192.0.2.1  # home\n\n\ttls://dns.example\nrouter.\nlocalhost:5300":             "192.0.2.1 tls://dns.example router. localhost:5300",
		"Resolvers\nip_address,name,version\n192.0.2.1,ns.example.,9.18.1\n,,\n2001:db8::1,,\n": "192.0.2.1 2001:db8::1",
		"sep=;\n\"Owner\";\"First\";\"Second\"\n\"Acme Inc.\";\"192.0.2.1\";\"192.0.2.2\"":      "192.0.2.1 192.0.2.2",
		"nameserver 192.0.2.1\nAcme dns.example 12:30":                                          "192.0.2.1 dns.example",
		"No.,Owner,Host\n1,Acme Inc.,dns.example":                                               "dns.example",
		"192.0.2.1#dns.example\n192.0.2.2 #2\n192.0.2.3,Site#3":                                 "192.0.2.1 192.0.2.2 192.0.2.3",
		"#1\n192.0.2.1#5300":      "line 2: write a port",
		"192.0.2.1\n192.0.2.300":  "line 2: ",
		"192.0.2\n192.0.2.1":      "line 1: ",
		"192.0.2.1\nrouter":       "line 2: no address",
		"doq://dns.example":       "line 1: unknown scheme",
		"address\n# nothing yet.": "no resolver",
	}
}

func TestParseList(t *testing.T) {
	for text, want := range lists() {
		resolvers, err := ParseList(text)
		if err == nil && strings.Join(resolvers, " ") != want || err != nil && !strings.HasPrefix(err.Error(), want) {
			t.Errorf("%q: got %q, %v; want %q", text, resolvers, err, want)
		}
	}
}

func FuzzParseList(f *testing.F) {
	for text := range lists() {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		resolvers, err := ParseList(text)
		if err != nil || len(resolvers) > maxResolvers {
			return
		}
		if targets, err := Targets(resolvers); err != nil || targets == nil {
			t.Errorf("%q were read, but are no targets: %v", resolvers, err)
		}
	})
}
