package dnssec

import (
	"slices"

	"github.com/miekg/dns"

	"mqproxy/internal/wire"
)

// An rrset is a view of the records of one name and type, and of their signatures.
type rrset struct {
	name          wire.Name // in lower case
	rrtype, class uint16
	records, sigs []*wire.Record

	// The outcome of the last check.
	checkedBy  *zone
	err        error
	ttl        uint32    // how long the set may be kept
	nextCloser wire.Name // if it came from a wildcard: the name that must not exist
}

// group sorts a section into RRsets. Each NSEC or NSEC3 record is a set by
// itself: a zone cut has two of one name, and an online signer makes another for
// each question (RFC 9824 §3.2).
func group(section []wire.Record) (sets []*rrset) {
	type key struct {
		name          string
		rrtype, class uint16
	}
	keyOf := func(r *wire.Record) key { return key{string(r.Name.Lower()), r.SetType(), r.Class} }
	sigs, byKey := map[key][]*wire.Record{}, map[key]*rrset{}
	for i := range section {
		if r := &section[i]; r.Signer() != nil {
			k := keyOf(r)
			sigs[k] = append(sigs[k], r)
		}
	}
	for i := range section {
		r := &section[i]
		if r.Type == dns.TypeRRSIG {
			continue
		}
		k := keyOf(r)
		s := byKey[k]
		if s == nil || isProof(r.Type) {
			s = &rrset{name: wire.Name(k.name), rrtype: r.Type, class: r.Class, sigs: sigs[k]}
			byKey[k], sets = s, append(sets, s)
		}
		s.records = append(s.records, r)
	}
	return sets
}

func isProof(rrtype uint16) bool { return rrtype == dns.TypeNSEC || rrtype == dns.TypeNSEC3 }

// find returns the set of a name and type, or nil.
func find(sets []*rrset, name wire.Name, rrtype uint16) *rrset {
	for _, s := range sets {
		if s.rrtype == rrtype && s.name.Equal(name) {
			return s
		}
	}
	return nil
}

func (s *rrset) String() string { return s.name.String() + " " + dns.Type(s.rrtype).String() }

// atApex reports whether s is a kind of set that is signed only at the top of a zone.
func (s *rrset) atApex() bool {
	if s.rrtype == dns.TypeNSEC {
		_, types, _ := wire.CutName(s.records[0].Data)
		return bitmap(types).has(dns.TypeSOA)
	}
	return s.rrtype == dns.TypeSOA || s.rrtype == dns.TypeNS
}

// home returns the lowest name at which the zone that holds s can start. At a
// zone cut, the DS set and one of the NSEC records are the parent's.
func (s *rrset) home() wire.Name {
	if s.rrtype == dns.TypeDS || isProof(s.rrtype) && !s.atApex() {
		return s.name.Parent()
	}
	return s.name
}

// fits reports whether s can belong to the zone (RFC 4035 §5.3.1).
func (s *rrset) fits(zone wire.Name) bool {
	if s.atApex() || s.rrtype == dns.TypeNSEC3 {
		return s.home().Equal(zone)
	}
	return s.home().Within(zone)
}

// claims reports whether s has a signature, good or bad, in the zone's name.
func (s *rrset) claims(zone wire.Name) bool {
	return s.fits(zone) && slices.ContainsFunc(s.sigs, func(sig *wire.Record) bool { return sig.Signer().Equal(zone) })
}

// signers returns the zones at or above name that any of the sets claims, lowest first.
func signers(name wire.Name, sets ...*rrset) (zones []wire.Name) {
	for _, s := range sets {
		for _, sig := range s.sigs {
			if zone := sig.Signer(); name.Within(zone) && !slices.ContainsFunc(zones, zone.Equal) && s.fits(zone) {
				zones = append(zones, name[len(name)-len(zone):])
			}
		}
	}
	slices.SortFunc(zones, func(a, b wire.Name) int { return len(b) - len(a) })
	return zones[:min(len(zones), maxSigners)]
}

// secure reports whether s passed its check.
func (s *rrset) secure() bool { return s.checkedBy != nil && s.err == nil }

// limitTTL lowers the TTLs in the message itself.
func (s *rrset) limitTTL(ttl uint32) {
	for _, r := range slices.Concat(s.records, s.sigs) {
		r.TTL = min(r.TTL, ttl)
	}
}

// appendTo appends copies of the records and their signatures.
func (s *rrset) appendTo(section []wire.Record) []wire.Record {
	for _, r := range slices.Concat(s.records, s.sigs) {
		section = append(section, *r)
	}
	return section
}

// keepSecure removes from a section, which the sets were made from, all but the
// secure sets and their signatures.
func keepSecure(section []wire.Record, sets []*rrset) []wire.Record {
	keep := map[*wire.Record]bool{}
	for _, s := range sets {
		if s.secure() {
			for _, r := range slices.Concat(s.records, s.sigs) {
				keep[r] = true
			}
		}
	}
	kept := section[:0]
	for i := range section {
		if keep[&section[i]] {
			kept = append(kept, section[i])
		}
	}
	return kept
}

// path returns the names below top, down to and including name.
func path(top, name wire.Name) (names []wire.Name) {
	for ; len(name) > len(top); name = name.Parent() {
		names = append(names, name)
	}
	slices.Reverse(names)
	return names
}

// commonAncestor returns the longest suffix of name that other lies within.
func commonAncestor(name, other wire.Name) wire.Name {
	for !name.IsRoot() && !other.Within(name) {
		name = name.Parent()
	}
	return name
}

// wildcardAt returns the name *.encloser.
func wildcardAt(encloser wire.Name) wire.Name { return append(wire.Name{1, '*'}, encloser...) }
