package dnssec

import (
	"bytes"
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rsa"
	_ "crypto/sha1" // each registers its crypto.Hash
	_ "crypto/sha256"
	_ "crypto/sha512"
	"encoding/binary"
	"math"
	"math/big"
	"slices"

	"github.com/miekg/dns"

	"mqproxy/internal/wire"
)

// fixedFields is the size of what precedes the key in a DNSKEY, or the digest in a DS.
const fixedFields = 4

// A dnskey is the data of a DNSKEY record, of more than fixedFields bytes
// (RFC 4034 §2.1).
type dnskey []byte

func (k dnskey) flags() uint16    { return binary.BigEndian.Uint16(k) }
func (k dnskey) algorithm() uint8 { return k[3] }

// signsZone reports whether k may verify RRsets (RFC 4034 §2.1.1 and §2.1.2,
// RFC 5011 §2.1).
func (k dnskey) signsZone() bool {
	return k.flags()&(dns.ZONE|dns.REVOKE) == dns.ZONE && k[2] == 3
}

// tag is the checksum of RFC 4034 Appendix B.
func (k dnskey) tag() uint16 {
	var sum uint32
	for i, b := range k {
		sum += uint32(b) << (8 * (1 - i%2))
	}
	return uint16(sum + sum>>16)
}

// digest returns the DS that refers to k as a key of the zone.
func (k dnskey) digest(zone wire.Name, digestType uint8) ds {
	d := append(binary.BigEndian.AppendUint16(nil, k.tag()), k.algorithm(), digestType)
	return append(d, sum(digestHash(digestType), slices.Concat(zone, wire.Name(k)))...)
}

// verifier returns the function that checks k's signatures, or nil if k is
// malformed or of a kind that is not supported.
func (k dnskey) verifier() func(data, signature []byte) bool {
	public := k[fixedFields:]
	switch k.algorithm() {
	case dns.RSASHA1, dns.RSASHA1NSEC3SHA1:
		return rsaVerifier(public, crypto.SHA1)
	case dns.RSASHA256:
		return rsaVerifier(public, crypto.SHA256)
	case dns.RSASHA512:
		return rsaVerifier(public, crypto.SHA512)
	case dns.ECDSAP256SHA256:
		return ecdsaVerifier(public, elliptic.P256(), crypto.SHA256)
	case dns.ECDSAP384SHA384:
		return ecdsaVerifier(public, elliptic.P384(), crypto.SHA384)
	case dns.ED25519:
		if len(public) == ed25519.PublicKeySize {
			return func(data, signature []byte) bool { return ed25519.Verify(ed25519.PublicKey(public), data, signature) }
		}
	}
	return nil
}

func supportedAlgorithm(a uint8) bool {
	return isRSA(a) || a == dns.ECDSAP256SHA256 || a == dns.ECDSAP384SHA384 || a == dns.ED25519
}

func isRSA(a uint8) bool {
	return a == dns.RSASHA1 || a == dns.RSASHA1NSEC3SHA1 || a == dns.RSASHA256 || a == dns.RSASHA512
}

// rsaVerifier reads the key format of RFC 3110 §2.
func rsaVerifier(public []byte, hash crypto.Hash) func(data, signature []byte) bool {
	size, rest := int(public[0]), public[1:]
	if size == 0 && len(rest) >= 2 {
		size, rest = int(binary.BigEndian.Uint16(rest)), rest[2:]
	}
	if size >= len(rest) {
		return nil
	}
	e, n := new(big.Int).SetBytes(rest[:size]), new(big.Int).SetBytes(rest[size:])
	if e.Cmp(big.NewInt(math.MaxInt32)) > 0 || n.BitLen() < minRSABits || n.BitLen() > maxRSABits {
		return nil
	}
	key := &rsa.PublicKey{N: n, E: int(e.Int64())}
	return func(data, signature []byte) bool {
		if short := key.Size() - len(signature); short > 0 { // some signers drop leading zeros
			signature = append(make([]byte, short), signature...)
		}
		return rsa.VerifyPKCS1v15(key, hash, sum(hash, data), signature) == nil
	}
}

// ecdsaVerifier reads the formats of RFC 6605 §4.
func ecdsaVerifier(public []byte, curve elliptic.Curve, hash crypto.Hash) func(data, signature []byte) bool {
	const uncompressed = 4
	key, err := ecdsa.ParseUncompressedPublicKey(curve, append([]byte{uncompressed}, public...))
	if err != nil {
		return nil
	}
	return func(data, signature []byte) bool {
		half := len(public) / 2
		return len(signature) == len(public) &&
			ecdsa.Verify(key, sum(hash, data), new(big.Int).SetBytes(signature[:half]), new(big.Int).SetBytes(signature[half:]))
	}
}

func sum(hash crypto.Hash, data []byte) []byte {
	h := hash.New()
	h.Write(data)
	return h.Sum(nil)
}

// A ds is the data of a DS record, of more than fixedFields bytes (RFC 4034 §5.1).
type ds []byte

func (d ds) tag() uint16       { return binary.BigEndian.Uint16(d) }
func (d ds) digestType() uint8 { return d[3] }

func (d ds) supported() bool { return supportedAlgorithm(d[2]) && digestHash(d.digestType()) != 0 }

func (d ds) refersTo(zone wire.Name, k key) bool {
	return d.tag() == k.tag && bytes.Equal(d, k.data.digest(zone, d.digestType()))
}

// digestHash returns 0 for a digest type that is not supported.
func digestHash(digestType uint8) crypto.Hash {
	switch digestType {
	case dns.SHA1:
		return crypto.SHA1
	case dns.SHA256:
		return crypto.SHA256
	case dns.SHA384:
		return crypto.SHA384
	}
	return 0
}

// usableDigests returns the DS records to go by: the supported ones (RFC 6840
// §5.2), without SHA-1 where there is better (RFC 4509 §3).
func usableDigests(set *rrset) (digests []ds) {
	for _, r := range set.records {
		if len(r.Data) > fixedFields && ds(r.Data).supported() {
			digests = append(digests, r.Data)
		}
	}
	weak := func(d ds) bool { return d.digestType() == dns.SHA1 }
	if strong := slices.DeleteFunc(slices.Clone(digests), weak); len(strong) > 0 {
		return strong
	}
	return digests
}

// A key is a DNSKEY with its tag worked out.
type key struct {
	data dnskey
	tag  uint16
}

// keysOf copies the keys out of a DNSKEY set.
func keysOf(set *rrset) (keys []key) {
	for _, r := range set.records {
		if data := dnskey(bytes.Clone(r.Data)); len(data) > fixedFields {
			keys = append(keys, key{data, data.tag()})
		}
	}
	return keys
}
