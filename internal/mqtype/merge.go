package mqtype

import (
	"slices"

	"github.com/miekg/dns"

	"mqproxy/internal/wire"
)

// Merge adds to reply, which holds the answer to the primary question, each of
// the extra answers that may join it under RFC 10029 §3.4, and returns their
// types. An answer joins whole or not at all, and only if fits still accepts
// reply with it. The caller adds the response option.
func Merge(reply *wire.Message, extras []*wire.Message, fits func(reply *wire.Message, listed []uint16) bool) (listed []uint16) {
	if reply.Flags.Has(wire.TC) {
		return nil
	}
	const compared = wire.AA | wire.TC | wire.RA | wire.AD
	joined := []*wire.Message{{Question: reply.Question, Answer: reply.Answer}}
	for _, extra := range extras {
		conflicts := func(other *wire.Message) bool { return divert(other, extra) || divert(extra, other) }
		if extra.Rcode != reply.Rcode || (extra.Flags ^ reply.Flags).Has(compared) || slices.ContainsFunc(joined, conflicts) {
			continue
		}
		answer, authority, additional := reply.Answer, reply.Authority, reply.Additional
		reply.Answer = Union(answer, extra.Answer)
		reply.Authority = Union(authority, extra.Authority)
		reply.Additional = Union(additional, extra.Additional)
		if with := append(listed, extra.Question.Type); fits(reply, with) {
			listed, joined = with, append(joined, extra)
			shortenDenials(reply.Authority, extra.Authority)
		} else {
			reply.Answer, reply.Authority, reply.Additional = answer, authority, additional
		}
	}
	return listed
}

// shortenDenials gives each SOA in authority the TTL of its copy in more, if
// that is less: the one copy says how long every denial lasts (RFC 2308 §5).
func shortenDenials(authority, more []wire.Record) {
	for _, soa := range more {
		if soa.SetType() != dns.TypeSOA {
			continue
		}
		for i, r := range authority {
			if sameSet(r, soa) {
				authority[i].TTL = min(r.TTL, soa.TTL)
			}
		}
	}
}

// divert reports whether a has an alias that would lead b's chain elsewhere.
// Answers fetched at different times can differ so, as CDNs move names, and no
// client could then tell them apart again.
func divert(a, b *wire.Message) bool {
	for _, alias := range a.Answer {
		if alias.Type != dns.TypeCNAME || slices.ContainsFunc(b.Answer, alias.Same) {
			continue
		}
		// The types that can stand beside an alias do not follow it (RFC 4035 §2.5).
		follows := b.Question.Type != dns.TypeCNAME && b.Question.Type != dns.TypeRRSIG && b.Question.Type != dns.TypeNSEC
		leadsThere := func(r wire.Record) bool { return r.Type == dns.TypeCNAME && r.Target().Equal(alias.Name) }
		if follows && (alias.Name.Equal(b.Question.Name) || slices.ContainsFunc(b.Answer, leadsThere)) ||
			b.Question.Type == dns.TypeCNAME && alias.Name.Equal(b.Question.Name) {
			return true
		}
	}
	return false
}

// Union appends to section the RRsets of more that it lacks, with their
// signatures. Of two versions of one RRset, fetched at different times, the
// first stays: mixing them would make a set that never existed (RFC 2181 §5.4).
func Union(section, more []wire.Record) []wire.Record {
	had, known := section, false
	for i, r := range more {
		if i == 0 || !sameSet(r, more[i-1]) {
			known = slices.ContainsFunc(had, func(old wire.Record) bool { return sameSet(old, r) })
		}
		if !known {
			section = append(section, r)
		}
	}
	return section
}

// sameSet keeps apart the two NSEC records of a zone cut, the parent's and the
// child's, and the signatures that different zones made at one name. An online
// signer, too, may make a different proof and signature for each type denied.
func sameSet(a, b wire.Record) bool {
	if a.Type != b.Type || a.SetType() != b.SetType() || a.Class != b.Class || !a.Name.Equal(b.Name) {
		return false
	}
	return a.Signer().Equal(b.Signer()) && (a.SetType() != dns.TypeNSEC && a.SetType() != dns.TypeNSEC3 || a.Same(b))
}
