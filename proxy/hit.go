package proxy

import (
	"bytes"

	"github.com/miekg/dns"

	"mqproxy/internal/wire"
)

// Cached appends to dst the reply that Serve would give, if the query is an
// ordinary one whose answer is in the cache and fits. Otherwise it reports
// false, and the query goes to Serve. It allocates nothing if dst has room.
func (p *Proxy) Cached(dst, query []byte, from Client) (reply []byte, ok bool) {
	var m wire.Message
	if p.options.OnQuery != nil || !p.isOrdinary(&m, query) {
		return dst, false
	}
	now := p.now()
	var client shape
	if !p.allows(from) || !p.readShape(&client, &m, from, now) {
		return dst, false
	}
	var lower [wire.MaxName]byte
	about, qtype := p.subjectOf(&m, m.Question.Name.AppendLower(lower[:0])), m.Question.Type
	reply, a, refresh, ok := p.fromCache(dst, about, qtype, now)
	if !ok {
		return dst, false
	}
	if _, _, local := p.inHosts(about.name); local {
		return dst, false
	}
	if refresh {
		p.refresh(subject{bytes.Clone(about.name), about.hash, about.class, about.variant}, qtype, now)
	}
	if reply, ok = client.finish(reply, len(dst), m.Question.Name, int(a.packed[3]&15), a.note, nil); !ok {
		return dst, false
	}
	p.predictor.asked(qtype)
	p.stats.answered(a.source, about.hash)
	return reply, true
}

// isOrdinary unpacks query, and reports whether it is one question with no
// option that asks for more than that question's answer.
func (p *Proxy) isOrdinary(m *wire.Message, query []byte) bool {
	if m.Unpack(query) != nil || m.Flags.Has(wire.QR) || m.Opcode != dns.OpcodeQuery || m.Question.Name == nil ||
		m.EDNS.Version != 0 || len(m.Answer)+len(m.Authority)+len(m.Additional) > 0 {
		return false
	}
	for code := range m.EDNS.Options.All() {
		for _, dialect := range p.dialects {
			if query, response := dialect.Codes(); code == query || code == response || code == wire.OptionChain {
				return false
			}
		}
	}
	return true
}
