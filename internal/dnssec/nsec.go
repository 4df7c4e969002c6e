package dnssec

import "mqproxy/internal/wire"

// An nsec is an NSEC record taken apart (RFC 4034 §4.1).
type nsec struct {
	*wire.Record
	next  wire.Name
	types bitmap
}

// spans reports whether name lies between n's two names and in n's zone.
func (n nsec) spans(name wire.Name) bool {
	return n.NSECCovers(name) && (!name.Below(n.Name) || !n.types.endsZone())
}

// An nsecProver is the prover for a zone signed with NSEC.
type nsecProver []nsec

func (p nsecProver) add(r *wire.Record) nsecProver {
	if next, types, ok := wire.CutName(r.Data); ok {
		return append(p, nsec{r, next, types})
	}
	return p
}

func (p nsecProver) types(name wire.Name) (found []bitmap) {
	for _, n := range p {
		switch {
		case n.Name.Equal(name):
			found = append(found, n.types)
		case n.next.Below(name) && n.spans(name):
			found = append(found, nil) // an empty non-terminal
		}
	}
	return found
}

func (p nsecProver) covers(name wire.Name) (gap, bool) { return p.absent(name) }

func (p nsecProver) absent(name wire.Name) (gap, bool) {
	for _, n := range p {
		if n.spans(name) && !n.next.Below(name) {
			// Both ends exist, so their ancestors do, and nothing between them.
			encloser := max(commonAncestor(name, n.Name).Labels(), commonAncestor(name, n.next).Labels())
			return gap{nextCloser: name.Suffix(encloser + 1)}, true
		}
	}
	return gap{}, false
}
