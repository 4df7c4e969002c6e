package tests

import (
	"errors"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/miekg/dns"
)

// tripleTypes returns the types that a browser asks for.
func tripleTypes() []uint16 { return []uint16{dns.TypeA, dns.TypeAAAA, dns.TypeHTTPS} }

// question returns a recursive query with EDNS, and with the DO bit if do is set.
func question(name string, qtype uint16, do bool) *dns.Msg {
	return new(dns.Msg).SetQuestion(dns.Fqdn(name), qtype).SetEdns0(1232, do)
}

// tryExchange sends a query once, over "udp" or "tcp". Any goroutine may call it.
func tryExchange(network, addr string, query *dns.Msg) (*dns.Msg, error) {
	reply, _, err := (&dns.Client{Net: network, Timeout: patience}).Exchange(query, addr)
	return reply, err
}

// exchange asks as a stub does: over UDP, and over TCP after truncation.
func exchange(t testing.TB, addr string, query *dns.Msg) *dns.Msg {
	t.Helper()
	return exchangeTogether(t, addr, query)[0]
}

// exchangeTogether is exchange for several queries at once, each on its own socket.
func exchangeTogether(t testing.TB, addr string, queries ...*dns.Msg) []*dns.Msg {
	t.Helper()
	replies, errs := make([]*dns.Msg, len(queries)), make([]error, len(queries))
	var wg sync.WaitGroup
	for i, query := range queries {
		wg.Go(func() {
			if replies[i], errs[i] = tryExchange("udp", addr, query); errs[i] == nil && replies[i].Truncated {
				replies[i], errs[i] = tryExchange("tcp", addr, query)
			}
		})
	}
	wg.Wait()
	if err := errors.Join(errs...); err != nil {
		t.Fatalf("asking %s for %v: %v", addr, queries[0].Question, err)
	}
	return replies
}

// ask looks up one type, without DO.
func ask(t testing.TB, addr, name string, qtype uint16) *dns.Msg {
	t.Helper()
	return exchange(t, addr, question(name, qtype, false))
}

// askTriple looks up tripleTypes in parallel, and returns the replies in that order.
func askTriple(t testing.TB, addr, name string, do bool) []*dns.Msg {
	t.Helper()
	var queries []*dns.Msg
	for _, qtype := range tripleTypes() {
		queries = append(queries, question(name, qtype, do))
	}
	return exchangeTogether(t, addr, queries...)
}

// recordLines returns records as sorted lower-case text with TTL 0, for comparison.
func recordLines(records []dns.RR) []string {
	var lines []string
	for _, record := range records {
		record = dns.Copy(record)
		record.Header().Ttl = 0
		lines = append(lines, strings.ToLower(record.String()))
	}
	slices.Sort(lines)
	return lines
}
