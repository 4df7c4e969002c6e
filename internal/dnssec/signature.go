package dnssec

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"slices"
	"time"

	"github.com/miekg/dns"

	"mqproxy/internal/wire"
)

// signerAt is where the signer's name starts in RRSIG data.
const signerAt = 18

// An rrsig is the data of an RRSIG record that has a signer (RFC 4034 §3.1).
type rrsig []byte

func (s rrsig) algorithm() uint8    { return s[2] }
func (s rrsig) labels() int         { return int(s[3]) }
func (s rrsig) originalTTL() uint32 { return binary.BigEndian.Uint32(s[4:]) }
func (s rrsig) tag() uint16         { return binary.BigEndian.Uint16(s[16:]) }

// period returns the seconds from now to inception and to expiration. The
// fields wrap around every 136 years (RFC 4034 §3.1.5).
func (s rrsig) period(now int64) (inception, expiration int32) {
	return int32(binary.BigEndian.Uint32(s[12:]) - uint32(now)), int32(binary.BigEndian.Uint32(s[8:]) - uint32(now))
}

// verify checks that z signed the set, and notes the outcome in it. The set may
// not come from a wildcard.
func (c *validation) verify(s *rrset, z *zone) error {
	if c.verifyAny(s, z) == nil && s.nextCloser != nil {
		s.err = bogus(dns.ExtendedErrorCodeDNSBogus, "%s is made from a wildcard", s)
	}
	return s.err
}

// verifyAny is verify for a set that may come from a wildcard. One good
// signature is enough (RFC 6840 §5.4).
func (c *validation) verifyAny(s *rrset, z *zone) error {
	if s.checkedBy == z {
		return s.err
	}
	s.checkedBy, s.err = z, nil
	var cause error
	limit := min(c.checks+maxSetChecks, maxChecks)
	for _, sig := range s.sigs {
		if !sig.Signer().Equal(z.name) || !s.fits(z.name) {
			continue
		}
		for _, k := range z.keys {
			if k.tag != rrsig(sig.Data).tag() || k.data.algorithm() != rrsig(sig.Data).algorithm() || !k.data.signsZone() {
				continue // RFC 6840 §5.12
			}
			if c.checks == limit {
				s.err = bogus(dns.ExtendedErrorCodeDNSBogus, "%s needs too many signature checks", s)
				return s.err
			}
			c.checks++
			err := c.check(s, sig, z.name, k.data)
			if err == nil {
				return nil
			}
			cause = cmp.Or(cause, err)
		}
	}
	s.err = cmp.Or(cause, noSignature(s, z))
	return s.err
}

func noSignature(s *rrset, z *zone) error {
	if s.claims(z.name) {
		return bogus(dns.ExtendedErrorCodeDNSKEYMissing, "%s is not signed by a trusted key of %s", s, z.name)
	}
	return bogus(dns.ExtendedErrorCodeRRSIGsMissing, "%s lacks a signature from %s", s, z.name)
}

// check tries one signature with one key (RFC 4035 §5.3).
func (c *validation) check(s *rrset, record *wire.Record, signer wire.Name, k dnskey) error {
	sig := rrsig(record.Data)
	inception, expiration := sig.period(c.clock)
	verify := k.verifier()
	switch {
	case inception > 0:
		return bogus(dns.ExtendedErrorCodeSignatureNotYetValid, "the signature of %s is not valid before %s; the clock here says %s", s, c.date(inception), c.date(0))
	case expiration < 0:
		return bogus(dns.ExtendedErrorCodeSignatureExpired, "the signature of %s expired %s; the clock here says %s", s, c.date(expiration), c.date(0))
	case sig.labels() > s.name.Labels() || sig.labels() < signer.Labels():
		return bogus(dns.ExtendedErrorCodeDNSBogus, "the signature of %s has a wrong label count", s)
	case verify == nil:
		return bogus(dns.ExtendedErrorCodeUnsupportedDNSKEYAlgorithm, "%s is signed by key %d, whose size or form is not supported", s, sig.tag())
	case !verify(signedData(s, sig, signer), sig[signerAt+len(signer):]):
		return bogus(dns.ExtendedErrorCodeDNSBogus, "the signature of %s is wrong", s)
	}
	s.ttl = min(record.TTL, sig.originalTTL(), uint32(expiration)) // RFC 4035 §5.3.3
	for _, r := range s.records {
		s.ttl = min(s.ttl, r.TTL)
	}
	if s.nextCloser = record.NextCloser(); s.nextCloser != nil {
		s.nextCloser = s.nextCloser.Lower()
	}
	return nil
}

func (c *validation) date(fromNow int32) string {
	return time.Unix(c.clock+int64(fromNow), 0).UTC().Format("2006-01-02 15:04 UTC")
}

// signedData rebuilds what the signer signed (RFC 4035 §5.3.2).
func signedData(s *rrset, sig rrsig, signer wire.Name) []byte {
	owner := s.name
	if sig.labels() < owner.Labels() {
		owner = wildcardAt(owner.Suffix(sig.labels()))
	}
	rdata := make([][]byte, len(s.records))
	for i, r := range s.records {
		rdata[i] = canonicalData(r)
	}
	slices.SortFunc(rdata, bytes.Compare) // RFC 4034 §6.3
	data := append(bytes.Clone(sig[:signerAt]), signer...)
	for _, d := range slices.CompactFunc(rdata, bytes.Equal) {
		data = append(data, owner...)
		data = binary.BigEndian.AppendUint16(data, s.rrtype)
		data = binary.BigEndian.AppendUint16(data, s.class)
		data = binary.BigEndian.AppendUint32(data, sig.originalTTL())
		data = append(binary.BigEndian.AppendUint16(data, uint16(len(d))), d...)
	}
	return data
}

// canonicalData puts the names in r's data in lower case, for the types of
// RFC 4034 §6.2 as RFC 6840 §5.1 corrects it. Those are the types whose names may
// arrive compressed, and the historic A6, which is left as it is.
func canonicalData(r *wire.Record) []byte {
	start, end, ok := r.NameSpan()
	if !ok {
		return r.Data
	}
	return append(wire.Name(r.Data[start:end]).AppendLower(bytes.Clone(r.Data[:start])), r.Data[end:]...)
}
