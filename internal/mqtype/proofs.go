package mqtype

import (
	"slices"

	"github.com/miekg/dns"

	"mqproxy/internal/wire"
)

// A proof is an NSEC or NSEC3 record in the authority section.
type proof struct {
	wire.Record
	zone   wire.Name // nil if it has no signature
	needed bool
}

// takeProofs keeps the proofs of the zone that denies the data, and the one
// proof that each expanded wildcard in the answer needs (RFC 4035 §3.1.3).
func (s *splitter) takeProofs(denier wire.Name) {
	proofs := s.findProofs()
	if len(proofs) == 0 {
		return
	}
	for i, p := range proofs {
		switch {
		case s.alone || !s.positive && denier == nil:
			proofs[i].needed = s.concerns(p)
		case s.positive:
		case p.zone == nil:
			proofs[i].needed = p.Name.Within(denier)
		default:
			proofs[i].needed = p.zone.Equal(denier)
		}
	}
	wildcards := 0
	for _, r := range s.to.Answer {
		if name := r.NextCloser(); name != nil && !s.alone && wildcards < maxChain {
			wildcards++
			markWildcard(proofs, name, r.Signer())
		}
	}
	for _, p := range proofs {
		if p.needed {
			s.takeProof(p)
		}
	}
}

// findProofs pairs each proof with its zone. At a zone cut the parent and the
// child both have an NSEC of one name; only the child's lists an SOA.
func (s *splitter) findProofs() (proofs []proof) {
	for _, r := range s.from.Authority {
		if r.Type != dns.TypeNSEC && r.Type != dns.TypeNSEC3 || !s.inClass(&r) || len(proofs) == maxProofs {
			continue
		}
		p := proof{Record: r}
		for _, sig := range s.from.Authority {
			signer := sig.Signer()
			if signer != nil && sig.SetType() == r.Type && sig.Name.Equal(r.Name) && (p.zone == nil || signer.Equal(r.Name) == atApex(r)) {
				p.zone = signer
			}
		}
		proofs = append(proofs, p)
	}
	return proofs
}

func atApex(nsec wire.Record) bool {
	_, types, ok := wire.CutName(nsec.Data)
	return ok && len(types) > 2 && types[0] == 0 && types[2]&(0x80>>dns.TypeSOA) != 0
}

// concerns reports whether p comes from a zone above some name of the chain.
func (s *splitter) concerns(p proof) bool {
	return p.zone == nil || s.end.Within(p.zone) ||
		slices.ContainsFunc(s.to.Answer, func(r wire.Record) bool { return r.Name.Within(p.zone) })
}

// markWildcard marks the proof that nextCloser does not exist. If it cannot
// tell which that is, it marks all of the zone's: one too many does no harm.
func markWildcard(proofs []proof, nextCloser, zone wire.Name) {
	var hash []byte
	for i, p := range proofs {
		if !p.zone.Equal(zone) {
			continue
		}
		n, hashed := p.NSEC3()
		if hashed && hash == nil && n.Iterations <= maxIterations {
			hash = n.Hash(nextCloser)
		}
		if p.NSECCovers(nextCloser) || hashed && hash != nil && n.Covers(hash) {
			proofs[i].needed = true
			return
		}
	}
	for i, p := range proofs {
		proofs[i].needed = p.needed || p.zone.Equal(zone)
	}
}

func (s *splitter) takeProof(p proof) {
	if slices.ContainsFunc(s.to.Authority, p.Same) {
		return
	}
	start := len(s.to.Authority)
	s.to.Authority = append(s.to.Authority, p.Record)
	for _, sig := range s.from.Authority {
		if p.zone != nil && sig.SetType() == p.Type && sig.Name.Equal(p.Name) && sig.Signer().Equal(p.zone) {
			s.to.Authority = appendNew(s.to.Authority, start, &sig)
		}
	}
}
