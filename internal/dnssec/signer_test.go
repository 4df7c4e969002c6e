package dnssec

import (
	"crypto"
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/base64"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/miekg/dns"

	"mqproxy/internal/wire"
)

// epoch is the Unix time at which the test zones are signed, for validity seconds.
const epoch, validity = 1_800_000_000, 30 * 24 * 60 * 60

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func record(text string) wire.Record { return must(wire.FromRR(must(dns.NewRR(text)))) }

// A testKey signs with miekg/dns, which shares no code with the validator.
type testKey struct {
	*dns.DNSKEY
	private crypto.Signer
}

func newKey(zone string, algorithm uint8, flags uint16) testKey {
	bits := map[uint8]int{dns.ED25519: 256, dns.ECDSAP256SHA256: 256, dns.ECDSAP384SHA384: 384}[algorithm]
	if bits == 0 {
		bits = 1024
	}
	header := dns.RR_Header{Name: zone, Rrtype: dns.TypeDNSKEY, Class: dns.ClassINET, Ttl: 3600}
	k := &dns.DNSKEY{Hdr: header, Flags: flags, Protocol: 3, Algorithm: algorithm}
	private := must(k.Generate(bits)).(crypto.Signer)
	if k.KeyTag() == 0 { // miekg/dns does not sign with it
		return newKey(zone, algorithm, flags)
	}
	return testKey{k, private}
}

// fixedKey is the same in each process, as the workers of a fuzz test need.
func fixedKey(zone string, flags uint16) testKey {
	k, seed := newKey(zone, dns.ED25519, flags), sha256.Sum256(fmt.Append(nil, zone, flags))
	private := ed25519.NewKeyFromSeed(seed[:])
	k.private, k.PublicKey = private, base64.StdEncoding.EncodeToString(private.Public().(ed25519.PublicKey))
	return k
}

// sign returns the records followed by their signature.
func (k testKey) sign(inception int64, records ...wire.Record) []wire.Record {
	var set []dns.RR
	for _, r := range records {
		set = append(set, r.RR())
	}
	sig := &dns.RRSIG{
		Hdr: dns.RR_Header{Ttl: records[0].TTL}, Algorithm: k.Algorithm, KeyTag: k.KeyTag(), SignerName: k.Hdr.Name,
		Inception: uint32(inception), Expiration: uint32(inception + validity),
	}
	if err := sig.Sign(k.private, set); err != nil {
		panic(err)
	}
	return append(wire.CloneRecords(records), must(wire.FromRR(sig)))
}

// signing says how a test zone is signed. The zero value is Ed25519 with NSEC.
type signing struct {
	unsigned      bool
	algorithm     uint8
	nsec3, optOut bool
	iterations    uint16
}

// A testZone is an authoritative zone that signs a set when it is first asked for.
type testZone struct {
	signing
	origin    wire.Name
	ksk, zsk  testKey
	inception int64
	records   []wire.Record

	mu     sync.Mutex
	signed map[string][]wire.Record
}

func newTestZone(t testing.TB, origin string, s signing, text string) *testZone {
	z := &testZone{signing: s, origin: wire.MustName(origin), inception: epoch, signed: map[string][]wire.Record{}}
	z.add(t, "@ SOA ns.invalid. hostmaster.invalid. 1 1 1 1 3600\n@ NS ns.invalid.\n"+text)
	if !s.unsigned {
		z.ksk, z.zsk = fixedKey(origin, dns.ZONE|dns.SEP), fixedKey(origin, dns.ZONE)
		if s.algorithm != 0 {
			z.ksk, z.zsk = newKey(origin, s.algorithm, dns.ZONE|dns.SEP), newKey(origin, s.algorithm, dns.ZONE)
		}
		z.add(t, z.ksk.String()+"\n"+z.zsk.String())
	}
	return z
}

func (z *testZone) add(t testing.TB, text string) {
	t.Helper()
	parser := dns.NewZoneParser(strings.NewReader("$TTL 3600\n"+text+"\n"), z.origin.String(), "")
	for rr, ok := parser.Next(); ok; rr, ok = parser.Next() {
		z.records = append(z.records, must(wire.FromRR(rr)))
	}
	if err := parser.Err(); err != nil {
		t.Fatal(err)
	}
}

func (z *testZone) remove(name string, rrtype uint16) {
	z.records = slices.DeleteFunc(z.records, func(r wire.Record) bool { return r.Type == rrtype && r.Name.String() == name })
}

func (z *testZone) sign(records ...wire.Record) []wire.Record {
	if z.unsigned || len(records) == 0 {
		return wire.CloneRecords(records)
	}
	z.mu.Lock()
	defer z.mu.Unlock()
	id, k := fmt.Sprintf("%x %x %d", []byte(records[0].Name), records[0].Data, len(records)*65536+int(records[0].Type)), z.zsk
	if records[0].Type == dns.TypeDNSKEY {
		k = z.ksk
	}
	if z.signed[id] == nil {
		z.signed[id] = k.sign(z.inception, records...)
	}
	return wire.CloneRecords(z.signed[id])
}

// set returns an RRset with its signature.
func (z *testZone) set(name wire.Name, rrtype uint16) []wire.Record {
	return z.sign(slices.DeleteFunc(slices.Clone(z.records), func(r wire.Record) bool { return r.Type != rrtype || !r.Name.Equal(name) })...)
}

func (z *testZone) exists(name wire.Name) bool {
	return slices.ContainsFunc(z.records, func(r wire.Record) bool { return r.Name.Within(name) })
}

func (z *testZone) types(name wire.Name) (types []uint16) {
	for _, r := range z.records {
		if r.Name.Equal(name) {
			types = append(types, r.Type)
		}
	}
	slices.Sort(types)
	return slices.Compact(types)
}

// position returns the owner that the NSEC or NSEC3 record for name has, or would have.
func (z *testZone) position(name wire.Name) wire.Name {
	if !z.nsec3 {
		return name.Lower()
	}
	hash := strings.ToLower(dns.HashName(name.String(), dns.SHA1, z.iterations, "ab"))
	return slices.Concat(wire.Name{32}, wire.Name(hash), z.origin)
}

// owners maps the positions in the zone's chain of proofs to their names.
func (z *testZone) owners() map[string]wire.Name {
	owners := map[string]wire.Name{string(z.origin): z.origin}
	for _, r := range z.records {
		if z.optOut && slices.Equal(z.types(r.Name), []uint16{dns.TypeNS}) {
			continue
		}
		for name := r.Name; name.Below(z.origin) && (z.nsec3 || len(name) == len(r.Name)); name = name.Parent() {
			owners[string(name.Lower())] = name
		}
	}
	byPosition := map[string]wire.Name{}
	for _, name := range owners {
		byPosition[string(z.position(name))] = name
	}
	return byPosition
}

// proofs returns the signed records that match or cover the names.
func (z *testZone) proofs(names ...wire.Name) (proofs []wire.Record) {
	if z.unsigned {
		return nil
	}
	owners := z.owners()
	order := func(a, b string) int { return wire.Name(a).Compare(wire.Name(b)) }
	chain := slices.SortedFunc(maps.Keys(owners), order)
	for _, name := range names {
		i, exact := slices.BinarySearchFunc(chain, string(z.position(name)), order)
		if !exact {
			i = (i + len(chain) - 1) % len(chain)
		}
		proof := z.proof(wire.Name(chain[i]), wire.Name(chain[(i+1)%len(chain)]), z.types(owners[chain[i]]))
		if !slices.ContainsFunc(proofs, proof.Same) {
			proofs = append(proofs, z.sign(proof)...)
		}
	}
	return proofs
}

func (z *testZone) proof(owner, next wire.Name, types []uint16) wire.Record {
	header := dns.RR_Header{Name: owner.String(), Rrtype: dns.TypeNSEC, Class: dns.ClassINET, Ttl: 3600}
	if !z.nsec3 {
		types = slices.Sorted(slices.Values(append(types, dns.TypeRRSIG, dns.TypeNSEC)))
		return must(wire.FromRR(&dns.NSEC{Hdr: header, NextDomain: next.String(), TypeBitMap: types}))
	}
	header.Rrtype = dns.TypeNSEC3
	n := &dns.NSEC3{
		Hdr: header, Hash: dns.SHA1, Iterations: z.iterations, SaltLength: 1, Salt: "ab",
		HashLength: 20, NextDomain: strings.ToUpper(string(next.Label())), TypeBitMap: types,
	}
	if z.optOut {
		n.Flags = optOutFlag
	}
	return must(wire.FromRR(n))
}

// enclosure returns the proofs about a name that has no record in the chain.
func (z *testZone) enclosure(name wire.Name) []wire.Record {
	owners, nextCloser := z.owners(), name
	for z.nsec3 && owners[string(z.position(nextCloser.Parent()))] == nil || !z.exists(nextCloser.Parent()) {
		nextCloser = nextCloser.Parent()
	}
	if z.nsec3 {
		return z.proofs(nextCloser.Parent(), nextCloser, wildcardAt(nextCloser.Parent()))
	}
	return z.proofs(name, wildcardAt(nextCloser.Parent()))
}

// answer adds the zone's answer to m, and returns the target if it is an alias.
func (z *testZone) answer(m *wire.Message, name wire.Name, qtype uint16) wire.Name {
	for _, r := range z.records {
		if r.Type == dns.TypeDNAME && name.Below(r.Name) {
			m.Answer = append(m.Answer, z.sign(r)...)
			target := slices.Concat(name[:len(name)-len(r.Name)], r.Data)
			if len(target) > wire.MaxName {
				m.Rcode = dns.RcodeYXDomain
				return nil
			}
			m.Answer = append(m.Answer, wire.Record{Name: name, Type: dns.TypeCNAME, Class: dns.ClassINET, TTL: r.TTL, Data: slices.Clone(target)})
			return target
		}
	}
	source, nextCloser := name, wire.Name(nil)
	for n := name; !z.exists(n); n = n.Parent() {
		source, nextCloser = wildcardAt(n.Parent()), n
	}
	var data []wire.Record
	for _, rrtype := range z.types(source) {
		if rrtype == qtype || rrtype == dns.TypeCNAME || qtype == dns.TypeANY {
			data = append(data, z.set(source, rrtype)...)
		}
	}
	if data == nil {
		z.deny(m, name, source)
		return nil
	}
	for _, r := range data {
		r.Name = name
		m.Answer = append(m.Answer, r)
	}
	if nextCloser != nil {
		m.Authority = append(m.Authority, z.proofs(nextCloser)...)
	}
	if data[0].Type != dns.TypeCNAME || qtype == dns.TypeCNAME || qtype == dns.TypeANY {
		return nil
	}
	return data[0].Target()
}

func (z *testZone) deny(m *wire.Message, name, source wire.Name) {
	if !z.exists(source) {
		m.Rcode = dns.RcodeNameError
	}
	m.Authority = append(m.Authority, z.set(z.origin, dns.TypeSOA)...)
	if z.exists(name) && (!z.nsec3 || z.owners()[string(z.position(name))] != nil) {
		m.Authority = append(m.Authority, z.proofs(name)...)
	} else {
		m.Authority = append(m.Authority, z.enclosure(name)...)
	}
}

// atEpoch returns the time some seconds after the zones were signed.
func atEpoch(seconds int64) time.Time { return time.Unix(epoch+seconds, 0) }
