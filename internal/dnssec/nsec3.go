package dnssec

import (
	"bytes"
	"slices"

	"mqproxy/internal/wire"
)

// optOutFlag is the only flag of an NSEC3 record (RFC 5155 §3.1.2).
const optOutFlag = 1

// A hasher computes each NSEC3 hash once, and at most maxHashes of them.
type hasher struct{ hashes map[hashInput][]byte }

type hashInput struct {
	name, salt string
	iterations uint16
}

// hash returns nil past the limit.
func (h *hasher) hash(n wire.NSEC3, name wire.Name) []byte {
	input := hashInput{string(name), string(n.Salt), n.Iterations}
	if h.hashes == nil {
		h.hashes = map[hashInput][]byte{}
	}
	if h.hashes[input] == nil && len(h.hashes) < maxHashes {
		h.hashes[input] = n.Hash(name)
	}
	return h.hashes[input]
}

// An nsec3Prover is the prover for a zone signed with NSEC3.
type nsec3Prover struct {
	zone    wire.Name
	records []wire.NSEC3
	*hasher
}

func (p nsec3Prover) types(name wire.Name) (found []bitmap) {
	for _, n := range p.records {
		if bytes.Equal(p.hash(n, name), n.Owner) {
			found = append(found, n.Types)
		}
	}
	return found
}

func (p nsec3Prover) covers(name wire.Name) (gap, bool) {
	for _, n := range p.records {
		if hash := p.hash(n, name); hash != nil && n.Covers(hash) {
			return gap{name, n.Flags == optOutFlag}, true
		}
	}
	return gap{}, false
}

// absent is the closest encloser proof of RFC 5155 §8.3. It works from the top,
// so that the labels which a client puts in front cost no hashes.
func (p nsec3Prover) absent(name wire.Name) (gap, bool) {
	for _, nextCloser := range path(p.zone, name) {
		encloser := p.types(nextCloser.Parent())
		if slices.ContainsFunc(encloser, bitmap.endsZone) {
			break
		}
		if len(encloser) > 0 {
			if g, ok := p.covers(nextCloser); ok {
				return g, true
			}
		}
	}
	return gap{}, false
}
