package probe

import (
	"context"
	"slices"

	"golang.org/x/sync/errgroup"

	"mqproxy/internal/address"
)

// Run probes the targets and returns their reports in the same order. If ctx
// ends first, it returns those that are complete. done, unless nil, is called
// concurrently after each target.
func Run(ctx context.Context, targets []Target, o Options, done func()) []Report {
	reports, pacers := make([]Report, len(targets)), map[string]*pacer{}
	var group errgroup.Group
	group.SetLimit(max(o.Concurrency, 1))
	for i, target := range targets {
		if ctx.Err() != nil {
			break
		}
		if pacers[target.Address.Host] == nil {
			pacers[target.Address.Host] = new(pacer)
		}
		s := &session{Options: o, pacer: pacers[target.Address.Host], datagram: target.Address.Scheme == address.UDP}
		group.Go(func() error {
			if r := s.visit(ctx, target); ctx.Err() == nil {
				reports[i] = r
			}
			if done != nil {
				done()
			}
			return nil
		})
	}
	_ = group.Wait() // a fault is part of its target's report
	return slices.DeleteFunc(reports, func(r Report) bool { return r.MQTYPE == "" })
}

func (s *session) visit(ctx context.Context, target Target) (r Report) {
	if server, err := s.Open(target.Address); err != nil {
		r = Report{MQTYPE: Unreachable, Detail: err.Error()}
	} else {
		defer server.Close()
		s.server = server
		r = s.probe(ctx)
	}
	r.Resolver, r.Address, r.Transport = target.Resolver, target.Address.String(), target.Address.Scheme
	return r
}
