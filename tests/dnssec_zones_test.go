package tests

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"mqproxy/internal/testenv"
)

// The zones' name server has no IPv4 address, and Unbound runs without IPv6, so
// it can use only its stubs. BIND loads no root zone without some address.
const (
	apexRecords = "@ SOA ns.invalid. hostmaster.invalid. 1 3600 600 86400 300\n@ NS ns.invalid.\n"
	rootRecords = "ns.invalid. AAAA ::1\n"
)

// leafRecords are in every zone of the hierarchy below the top level.
const leafRecords = `
www A 192.0.2.1
www AAAA 2001:db8::1
www HTTPS 1 . alpn=h2
v4 A 192.0.2.2
mail MX 10 MiXed.Example.
a.b.ent A 192.0.2.3
*.wild A 192.0.2.4
alias CNAME www
dangling CNAME gone
away CNAME www.nsec3.other.
down CNAME www.plain.example.
broken CNAME www.expired.example.
redirect DNAME nsec3.other.
`

// A zoneRecipe says how BIND's tools sign one zone, and what is then done to it.
type zoneRecipe struct {
	origin    string
	algorithm string            // "" leaves it unsigned
	options   string            // of dnssec-signzone
	ds        func(*dns.DS)     // changes its DS in the parent
	edit      func(dns.RR) bool // changes a signed record, or drops it by returning false
}

// hierarchyRecipes lists children before their parents.
func hierarchyRecipes(signedAt time.Time) []zoneRecipe {
	const p256, nsec3, optOut, day = "ECDSAP256SHA256", "-3 - -H 0", "-3 ab -H 1 -A", 24 * time.Hour
	period := func(from, until time.Duration) string {
		const layout = "20060102150405"
		return "-s " + signedAt.Add(from).UTC().Format(layout) + " -e " + signedAt.Add(until).UTC().Format(layout)
	}
	return []zoneRecipe{
		{origin: "deep.nsec.example.", algorithm: "ED25519"},
		{origin: "nsec.example.", algorithm: p256},
		{origin: "sha1.example.", algorithm: "RSASHA1"},
		{origin: "sha512.example.", algorithm: "RSASHA512"},
		{origin: "p384.example.", algorithm: "ECDSAP384SHA384"},
		{origin: "island.plain.example.", algorithm: p256},
		{origin: "plain.example."},
		{origin: "algorithm.example.", algorithm: p256, ds: func(ds *dns.DS) { ds.Algorithm = 200 }},
		{origin: "digest.example.", algorithm: p256, ds: func(ds *dns.DS) { ds.DigestType = 200 }},
		{origin: "wrongds.example.", algorithm: p256, ds: func(ds *dns.DS) { ds.Digest = strings.Repeat("00", 32) }},
		{origin: "expired.example.", algorithm: p256, options: period(-30*day, -3*day)},
		{origin: "early.example.", algorithm: p256, options: period(3*day, 30*day)},
		{origin: "stripped.example.", algorithm: p256, edit: dropType(dns.TypeRRSIG)},
		{origin: "keyless.example.", algorithm: p256, edit: dropType(dns.TypeDNSKEY)},
		{origin: "proofless.example.", algorithm: p256, edit: dropProofs},
		{origin: "forged.example.", algorithm: p256, edit: forgeRecord},
		{origin: "example.", algorithm: "RSASHA256"},
		{origin: "plain.nsec3.other."},
		{origin: "nsec3.other.", algorithm: p256, options: nsec3},
		{origin: "forged.other.", algorithm: p256, options: nsec3, edit: forgeRecord},
		{origin: "optout.other.", algorithm: p256, options: optOut},
		{origin: "plain.other."},
		{origin: "other.", algorithm: p256, options: optOut},
		{origin: ".", algorithm: "RSASHA256"},
	}
}

func dropType(rrtype uint16) func(dns.RR) bool {
	return func(rr dns.RR) bool { return rr.Header().Rrtype != rrtype }
}

// dropProofs spares the NSEC at the apex, without which BIND sends no signatures.
func dropProofs(rr dns.RR) bool {
	nsec, ok := rr.(*dns.NSEC)
	return !ok || slices.Contains(nsec.TypeBitMap, dns.TypeSOA)
}

// forgeRecord changes each HTTPS record, and hides two names' data behind proofs
// that say it is there.
func forgeRecord(rr dns.RR) bool {
	if https, ok := rr.(*dns.HTTPS); ok {
		https.Target = "elsewhere.example."
	}
	rrtype := rr.Header().Rrtype
	if sig, ok := rr.(*dns.RRSIG); ok {
		rrtype = sig.TypeCovered
	}
	return rrtype != dns.TypeMX && (rrtype != dns.TypeCNAME || !strings.HasPrefix(rr.Header().Name, "alias."))
}

// A hierarchy is a signed tree with its own root. BIND serves the zones of
// hierarchyRecipes, and Knot signs and serves two more.
type hierarchy struct {
	t      *testing.T
	stubs  map[string]string
	anchor string
}

func startHierarchy(t *testing.T) *hierarchy {
	t.Helper()
	h, delegations := &hierarchy{t: t, stubs: map[string]string{}}, map[string]string{".": rootRecords}
	for origin, policy := range map[string]string{"knot.other.": "nsec3: on", "costly.other.": "nsec3: on\nnsec3-iterations: 200"} {
		knot := startKnot(t, policy, zone{origin, apexRecords + leafRecords, true})
		h.stubs[origin] = knot.addr
		delegations["other."] += origin + " NS ns.invalid.\n" + knot.ds(origin)
	}
	var zones []zone
	for _, r := range hierarchyRecipes(time.Now()) {
		records := apexRecords + delegations[r.origin]
		if dns.CountLabel(r.origin) > 1 {
			records += leafRecords
		}
		signed, ds := r.sign(t, records)
		_, parent, _ := strings.Cut(r.origin, ".")
		delegations[dns.Fqdn(parent)] += r.origin + " NS ns.invalid.\n" + ds
		zones, h.anchor = append(zones, zone{origin: r.origin, records: signed}), ds
	}
	bind := startBIND(t, "", zones...)
	for _, z := range zones {
		h.stubs[z.origin] = bind.addr
	}
	return h
}

// sign returns the zone's records and its DS, in zone-file form.
func (r zoneRecipe) sign(t *testing.T, records string) (signed, ds string) {
	t.Helper()
	if r.algorithm == "" {
		return records, ""
	}
	dir := t.TempDir()
	mustRun(t, dir, testenv.Need(t, "dnssec-keygen"), "-q", "-f", "KSK", "-b", "1024", "-a", r.algorithm, r.origin)
	writeFile(t, dir, "zone", "$TTL 300\n"+records)
	args := slices.Concat(strings.Fields("-q -S -z -P -n 1 -f -"), strings.Fields(r.options), []string{"-o", r.origin, "zone"})
	parser := dns.NewZoneParser(strings.NewReader(mustRun(t, dir, testenv.Need(t, "dnssec-signzone"), args...)), r.origin, "")
	for rr, ok := parser.Next(); ok; rr, ok = parser.Next() {
		if key, ok := rr.(*dns.DNSKEY); ok {
			digest := key.ToDS(dns.SHA256)
			if r.ds != nil {
				r.ds(digest)
			}
			ds = digest.String() + "\n"
		}
		if r.edit == nil || r.edit(rr) {
			signed += rr.String() + "\n"
		}
	}
	if err := parser.Err(); err != nil {
		t.Fatal(err)
	}
	return signed, ds
}

// resolver starts an Unbound for the hierarchy, which validates if it gets an anchor.
func (h *hierarchy) resolver(anchor string) *server {
	h.t.Helper()
	// Each verdict is to rest on the reply to its own question.
	const extra = "aggressive-nsec: no\nharden-below-nxdomain: no\nqname-minimisation: no"
	return startUnbound(h.t, unboundConfig{stubs: h.stubs, anchors: anchor, extra: extra})
}

// validating returns the start of a config that validates from an anchor.
func validating(t *testing.T, anchor string) string {
	t.Helper()
	return unhurried + "dnssec.validate = true\ndnssec.trust_anchor = '" + writeFile(t, t.TempDir(), "root.key", anchor) + "'\n"
}
