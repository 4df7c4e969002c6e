package proxy

import (
	"context"
	"fmt"
	"slices"

	"github.com/miekg/dns"

	"mqproxy/internal/dnssec"
	"mqproxy/internal/wire"
)

// newValidator returns nil if o does not ask for validation.
func (o DNSSECOptions) newValidator(fetch dnssec.Fetch) (*dnssec.Validator, error) {
	insecure, err := parseNames(o.Insecure)
	if err != nil {
		return nil, fmt.Errorf("dnssec.insecure: %w", err)
	}
	if !o.Validate {
		return nil, nil
	}
	// The special-use zones have no chain from the root to whoever serves them here.
	for zone := range specialZones() {
		insecure = append(insecure, wire.Name(zone))
	}
	v, err := dnssec.New(dnssec.Options{Anchors: o.Anchors, Insecure: insecure, Fetch: fetch})
	if err != nil {
		return nil, fmt.Errorf("dnssec.trust_anchor: %w", err)
	}
	return v, nil
}

func (p *Proxy) startValidator() (err error) {
	p.validator, err = p.options.DNSSEC.newValidator(p.fetch)
	return err
}

func (f *flight) validates() bool { return f.proxy.validator != nil && f.variant&wantsCD == 0 }

// askForDNSSEC sets a query's DO, CD and CHAIN. A validator wants the data
// whatever the upstream thinks of it (RFC 6840 §5.9), except that CD would turn
// CHAIN off (RFC 7901 §5.4).
func (f *flight) askForDNSSEC(a *attempt, query *wire.Message) {
	unchecked := f.variant&wantsCD != 0
	if f.validates() && len(a.lookups) > 0 {
		name := f.name
		if slices.Contains(a.types, dns.TypeDS) {
			name = name.Parent()
		}
		point, l := f.proxy.validator.TrustPoint(name), a.lookups[0]
		unchecked = point != nil
		if point != nil && !l.plain && l.sends < 2 && f.class == dns.ClassINET && a.server.chains() {
			a.chain, a.trustPoint = true, point
		}
	}
	if a.chain {
		query.EDNS.Options = query.EDNS.Options.Add(wire.OptionChain, a.trustPoint)
	} else if unchecked || f.validates() && a.merged() && len(a.lookups) == 0 {
		query.Flags |= wire.CD
	}
	if a.chain || f.validates() || f.variant&wantsDO != 0 {
		query.EDNS.Flags = wire.DO
	}
}

// validate closes l once the validator has judged m, which it takes over.
func (f *flight) validate(l *lookup, m *wire.Message, positive bool, n note, chain []wire.Record) {
	p := f.proxy
	l.checking = true
	// If this does not start, Shutdown is about to fail the lookup.
	p.tasks.start(func(ctx context.Context) {
		ctx, cancel := context.WithTimeout(ctx, p.options.Timeout)
		defer cancel()
		result := p.validator.Validate(ctx, m, chain)
		p.stats.validated(result.Status)
		if m.Flags &^= wire.AD; result.Status == dnssec.Secure {
			m.Flags |= wire.AD
		}
		if f.variant&wantsDO == 0 {
			dnssec.Strip(m)
		}
		f.event(func(now instant, s *scratch) {
			switch {
			case l.done:
			case result.Status == dnssec.Secure || result.Status == dnssec.Insecure:
				f.succeed(l, m, positive, n, now, s)
			default:
				why := failed(dns.RcodeServerFailure, result.Code, result.Reason)
				why.bogus = result.Status == dnssec.Bogus
				f.fail(l, why, now, s)
			}
		})
	})
}

// fetch is the validator's and the chain builder's way to the upstreams.
func (p *Proxy) fetch(ctx context.Context, name wire.Name, types ...uint16) []*wire.Message {
	name = name.Lower()
	about := subject{name, p.cache.Hash(name), dns.ClassINET, wantsDO | wantsCD | wantsRD}
	if ctx.Err() == nil {
		done := make(chan []answer, 1)
		p.gather(&gathering{types: types, wait: never, done: func(answers []answer) { done <- answers }}, about, p.now())
		select {
		case answers := <-done:
			return unpackAll(answers)
		case <-ctx.Done():
		}
	}
	failures := make([]*wire.Message, len(types))
	for i, qtype := range types {
		failures[i] = &wire.Message{Rcode: dns.RcodeServerFailure, Question: wire.Question{Name: name, Type: qtype, Class: dns.ClassINET}}
	}
	return failures
}
