package dnssec

import (
	"context"
	"slices"

	"github.com/miekg/dns"

	"mqproxy/internal/wire"
)

// A Link is one zone cut's records for the Authority section.
type Link struct {
	Zone    wire.Name
	Records []wire.Record
}

// BuildChain collects, top first, what a client at trustPoint needs to validate
// the answers to one name (RFC 7901 §5.4): for each zone cut on the way to the
// name and to its aliases, the DS, DNSKEY and child NS sets with their
// signatures, or the proof that the delegation is unsigned. From the root, the
// first link is the root's own DNSKEY set, since an anchor is only a digest.
//
// It validates nothing. The result is nil only for a trust point that is out of
// path, and ends early where a fetch fails.
func BuildChain(ctx context.Context, fetch Fetch, trustPoint wire.Name, answers []*wire.Message) []Link {
	if len(answers) == 0 || !answers[0].Question.Name.Within(trustPoint) {
		return nil
	}
	b := builder{lookups: newLookups(ctx, fetch, dns.TypeDS, dns.TypeDNSKEY, dns.TypeNS), links: []Link{}}
	defer b.lookups.stop()
	trustPoint = trustPoint.Lower()
	if trustPoint.IsRoot() {
		b.lookups.start(trustPoint, dns.TypeDNSKEY)
	}
	paths := b.plan(trustPoint, answers)
	if trustPoint.IsRoot() && !b.addRoot() {
		return b.links
	}
	for _, names := range paths {
		if !b.follow(names) {
			break
		}
	}
	return b.links
}

type builder struct {
	lookups *lookups
	hasher  hasher
	links   []Link
}

// plan starts the lookups, and returns the possible cuts on each way down.
func (b *builder) plan(trustPoint wire.Name, answers []*wire.Message) (paths [][]wire.Name) {
	for _, answer := range answers {
		if !answer.Answered() || answer.Question.Class != dns.ClassINET {
			continue
		}
		for _, t := range readClaim(answer).targets() {
			if !t.signed && t.name.Below(trustPoint) && !trustPoint.IsRoot() && b.isUnsigned(trustPoint) {
				continue
			}
			names := path(commonAncestor(t.name, trustPoint), t.name)
			b.lookups.startCuts(names)
			paths = append(paths, names)
		}
	}
	return paths
}

// isUnsigned spares the lookups below a trust point that the client knows to be
// insecure. Most names are such, and this one answer is nearly always cached.
func (b *builder) isUnsigned(zone wire.Name) bool {
	e, err := b.lookups.keys(zone)
	return err == nil && !e.lacks(dns.TypeDNSKEY) && find(e.sets, zone, dns.TypeDNSKEY) == nil
}

func (b *builder) addRoot() bool {
	e, _ := b.lookups.keys(wire.Root()) // the first lookup is within the limit
	keys := find(e.sets, wire.Root(), dns.TypeDNSKEY)
	if keys != nil {
		b.add(wire.Root(), keys)
	}
	return keys != nil
}

// follow adds the links on one way down, and reports whether it got to its end.
func (b *builder) follow(names []wire.Name) bool {
	for ; len(names) > 0; names = names[1:] {
		name := names[0]
		e, err := b.lookups.cut(names)
		if err != nil || e.lacks(dns.TypeDS) {
			return false
		}
		if digests := find(e.sets, name, dns.TypeDS); digests != nil {
			if e.lacks(dns.TypeDNSKEY) {
				return false
			}
			b.add(name, digests, find(e.sets, name, dns.TypeDNSKEY), childNS(name, e))
			continue
		}
		parents := signers(name.Parent(), e.sets...)
		if len(parents) == 0 {
			return true // already inside an unsigned zone
		}
		proofs := proofsOf(parents[0], e.sets)
		if cut := newDenial(parents[0], proofs, &b.hasher).unsignedCut(name); cut != nil {
			b.add(cut, proofs...)
			return true
		}
	}
	return true
}

// childNS returns a zone's own NS set, never the parent's unsigned copy (RFC 7901 §6.2).
func childNS(zone wire.Name, e evidence) *rrset {
	for _, s := range e.sets {
		if s.rrtype == dns.TypeNS && s.claims(zone) {
			return s
		}
	}
	return nil
}

// add makes a link of the sets that are not nil, unless the zone has one.
func (b *builder) add(zone wire.Name, sets ...*rrset) {
	if slices.ContainsFunc(b.links, func(l Link) bool { return l.Zone.Equal(zone) }) {
		return
	}
	link := Link{Zone: zone}
	for _, s := range sets {
		if s != nil {
			link.Records = s.appendTo(link.Records)
		}
	}
	b.links = append(b.links, link)
}
