package dnssec

import (
	"os"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"mqproxy/internal/testenv"
	"mqproxy/internal/wire"
)

const (
	sampleDS  = "example. IN DS 1 13 2 00112233445566778899aabbccddeeff00112233445566778899AABBCCDDEEFF"
	sampleKey = "example. 3600 IN DNSKEY 257 3 15 AAECAwQFBgcICQoLDA0ODxAREhMUFRYXGBkaGxwdHh8="
)

func TestParseAnchors(t *testing.T) {
	for text, count := range map[string]int{
		sampleDS: 1,
		"\ufeff; comment\r\n\r\n" + sampleDS + "\r\n" + sampleKey + " ; note\r\n": 2,
		strings.ToLower(sampleDS):                            1,
		strings.Replace(sampleKey, "15 ", "15 (\n", 1) + ")": 1,
		"; autotrust trust anchor file\n;;id: example. 1\n" +
			sampleKey + " ;{id = 1 (ksk), size = 256b} ;;state=2 [  VALID  ] ;;count=0\n" +
			sampleKey + " ;{id = 2 (ksk), size = 256b} ;;state=1 [ ADDPEND ] ;;count=1\n" +
			sampleKey + " ;{id = 3 (ksk), size = 256b} ;;state=4 [ REVOKED ] ;;count=0\n": 1,
	} {
		if records, err := ParseAnchors(text); err != nil || len(records) != count {
			t.Errorf("%q: %d records, error %v", text, len(records), err)
		}
	}
}

func TestParseAnchorsErrors(t *testing.T) {
	for text, message := range map[string]string{
		"":                 "no trust anchor",
		"; only a comment": "no trust anchor",
		sampleDS + "\n\nexample. A 192.0.2.1\n\n":     "line 3: found IN A",
		strings.Replace(sampleDS, "IN", "CH", 1):      "line 1: found CH DS",
		"\n" + sampleDS[:len(sampleDS)-2]:             "line 2: the digest has 62 hexadecimal digits",
		"example. DS 1 13 2 xyz":                      "line 1: the DS record is damaged",
		sampleDS + "\nexample. DS one 13 2 00":        "line: 2",
		"$INCLUDE other.key":                          "$INCLUDE",
		"$GENERATE 1-9999 a$" + sampleDS:              "more than 1000",
		"example. DS 1 200 2 00":                      "example. has 0 usable trust anchors",
		strings.Replace(sampleKey, "257", "385", 1):   "example. has 0 usable trust anchors",
		"trust-anchors { . initial-key 257 3 8 x; };": "zone-file form",
	} {
		if _, err := ParseAnchors(text); err == nil || !strings.Contains(err.Error(), message) {
			t.Errorf("%q: error %v, want %q", text, err, message)
		}
	}
}

func TestNewRejectsBadOptions(t *testing.T) {
	fetch := newRoot(t).fetch
	for _, o := range []Options{{}, {Fetch: fetch, Anchors: []dns.RR{}}, {Fetch: fetch, Anchors: []dns.RR{must(dns.NewRR(". A 192.0.2.1"))}}} {
		if _, err := New(o); err == nil {
			t.Errorf("%+v is accepted", o)
		}
	}
}

func TestBuiltInAnchorsAreThoseOfDNSRootData(t *testing.T) {
	builtIn := must(New(Options{Fetch: newRoot(t).fetch})).anchors[string(wire.Root())].digests
	for _, file := range []string{"/usr/share/dns/root.ds", "/usr/share/dns/root.key"} {
		text, err := os.ReadFile(file)
		if err != nil {
			testenv.Missing(t, "dns-root-data is not installed")
		}
		for _, d := range must(indexAnchors(must(ParseAnchors(string(text)))))[string(wire.Root())].digests {
			if string(d) != string(builtIn[0]) && string(d) != string(builtIn[1]) {
				t.Errorf("%s has key %d, which is not built in", file, d.tag())
			}
		}
	}
}

func FuzzParseAnchors(f *testing.F) {
	for _, seed := range []string{sampleDS, sampleKey + " ;;state=2", "$ORIGIN x.\n@ DS 1 8 1 (00\n)", ". DNSKEY 257 3 8 AAA=", "$INCLUDE x"} {
		f.Add(seed)
	}
	fetch := newRoot(f).fetch
	f.Fuzz(func(t *testing.T, text string) {
		if records, err := ParseAnchors(text); err == nil {
			if _, err := New(Options{Anchors: records, Fetch: fetch}); err != nil {
				t.Errorf("parsed, but unusable: %v", err)
			}
		}
	})
}
