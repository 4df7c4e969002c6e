package admin

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"

	"mqproxy/capability"
	"mqproxy/proxy"
)

// This file puts a Report into the words that the page and the terminal share.

// maxDomainsShown keeps a route with thousands of domains to a few lines.
const maxDomainsShown = 8

// A fact is a labelled value, with a remark that puts it in proportion.
type fact struct{ label, value, remark string }

// A breakdown is a titled list of counts.
type breakdown struct {
	title string
	rows  []row
}

type row struct {
	label string
	count uint64
}

// A feature is an EDNS extension and what is known of one upstream's support.
type feature struct {
	name  string
	state *capability.State
}

func (r Report) headline() string {
	return fmt.Sprintf("version %s, up %s, batch mode %s", r.Version, age(r.Time.Sub(r.Started)), r.Mode)
}

func (r Report) savings() []fact {
	b, answered := r.Batch, total(slices.Collect(maps.Values(r.Queries)))
	unmerged := total(b.Sizes) + b.ExchangesSaved
	return []fact{
		{"Exchanges saved", number(b.ExchangesSaved), fmt.Sprintf("%s of the %s needed without merging", percent(b.ExchangesSaved, unmerged), number(unmerged))},
		{"Predictions used", percent(b.PredictionsUsed, b.Predictions), fmt.Sprintf("%s of %s; %s wasted", number(b.PredictionsUsed), number(b.Predictions), number(b.PredictionsWasted))},
		{"Client queries", number(answered), fmt.Sprintf("%d in flight; %s hedged", r.InFlight, number(b.Hedges))},
		{"Cache hits", percent(r.Queries["cache"], answered), fmt.Sprintf("%s of %s entries in use, %s KiB", number(uint64(r.Cache.Entries)), number(uint64(r.Cache.Capacity)), number(uint64(r.Cache.Bytes)>>10))},
	}
}

// advice says why nothing is being merged, or is "" if that is not so.
func (r Report) advice() string {
	hopeful := func(u proxy.UpstreamStatus) bool {
		return u.MQTYPE != nil && u.MQTYPE.Verdict != capability.Unsupported
	}
	switch {
	case len(r.Upstreams) == 0:
		return "There is no upstream yet. Name one in the configuration, or connect to a network."
	case r.Mode == proxy.Off:
		return "Batching is off, so each query is forwarded by itself."
	case !slices.ContainsFunc(r.Upstreams, hopeful):
		return "No upstream takes merged queries, so each is forwarded by itself. A second mqproxy beside a resolver gives it MQTYPE."
	}
	return ""
}

// breakdowns returns those that have anything to show.
func (r Report) breakdowns() []breakdown {
	sizes := breakdown{title: "Types per upstream query"}
	for i, count := range r.Batch.Sizes {
		if count > 0 {
			sizes.rows = append(sizes.rows, row{plural(uint64(i+1), "type"), count})
		}
	}
	return slices.DeleteFunc([]breakdown{
		ranked("Where answers came from", r.Queries, map[string]string{"stale": "stale cache", "local": "local names"}),
		sizes,
		ranked("Why types were asked again", r.Batch.Fallbacks, map[string]string{
			"left_out": "left out", "late": "reply late", "ignores": "option ignored", "echoes": "option echoed",
			"formerr": "FORMERR", "error": "other error", "invalid": "invalid reply",
		}),
		ranked("DNSSEC verdicts", r.Validations, nil),
	}, func(b breakdown) bool { return len(b.rows) == 0 })
}

func ranked(title string, counts map[string]uint64, words map[string]string) breakdown {
	b := breakdown{title: title}
	for key, count := range counts {
		if count > 0 {
			b.rows = append(b.rows, row{cmp.Or(words[key], key), count})
		}
	}
	slices.SortFunc(b.rows, func(x, y row) int { return cmp.Or(cmp.Compare(y.count, x.count), cmp.Compare(x.label, y.label)) })
	return b
}

func features(u proxy.UpstreamStatus) []feature {
	return slices.DeleteFunc([]feature{{"MQTYPE", u.MQTYPE}, {"CHAIN", u.Chain}}, func(f feature) bool { return f.state == nil })
}

func health(u proxy.UpstreamStatus) string {
	if u.Healthy {
		return "healthy"
	}
	return "failing"
}

// upstreamFacts describes u. The value of a feature's fact is its verdict.
func upstreamFacts(u proxy.UpstreamStatus, now time.Time) (facts []fact) {
	if u.MQTYPE == nil {
		facts = append(facts, fact{"MQTYPE", "off", "The configuration never sends the option here."})
	}
	for _, f := range features(u) {
		facts = append(facts, fact{f.name, string(f.state.Verdict), why(*f.state, now)})
	}
	if more := len(u.Domains) - maxDomainsShown; more > 0 {
		facts = append(facts, fact{"Only for", strings.Join(u.Domains[:maxDomainsShown], ", "), "and " + number(uint64(more)) + " more"})
	} else if len(u.Domains) > 0 {
		facts = append(facts, fact{"Only for", strings.Join(u.Domains, ", "), ""})
	}
	facts = append(facts, fact{"Queries", number(u.Queries), "sent, " + number(u.Failures) + " failed"})
	if u.LeftOutShare >= 0.005 {
		facts = append(facts, fact{"Left out", fmt.Sprintf("%.0f%%", 100*u.LeftOutShare), "of recent merged replies lack a type"})
	}
	if u.MedianSeconds > 0 {
		facts = append(facts, fact{"Median", span(u.MedianSeconds), tail(u.Latency) + "asked again after " + span(u.HedgeSeconds)})
	}
	if u.LastError != "" {
		facts = append(facts, fact{"Last error", "", u.LastError})
	}
	return facts
}

// why gives the reasons for a verdict.
func why(s capability.State, now time.Time) string {
	var reason string
	switch s.Verdict {
	case capability.Supported:
		reason = "It answers the option."
	case capability.Unsupported:
		reason = cmp.Or(map[capability.Evidence]string{
			capability.Ignores: "It ignores the option.",
			capability.Echoes:  "It sends the option back unread.",
			capability.FormErr: "It rejects the option with FORMERR.",
			capability.Invalid: "Its replies to the option are malformed.",
			capability.Errors:  "It fails queries that carry the option, and answers them without it.",
			capability.Drops:   "Queries that carry the option get no reply, while others do.",
		}[s.Cause], "It does not answer the option.")
	default:
		return "A background query tests it when a client next asks."
	}
	return fmt.Sprintf("%s %s for, %s against; checked %s ago.", reason, plural(s.Successes, "exchange"), number(s.Failures), age(now.Sub(s.Checked)))
}

// tail names the bucket that holds the 95th percentile.
func tail(h proxy.Histogram) string {
	var seen uint64
	for i := range min(len(h.Bounds), len(h.Counts)) {
		if seen += h.Counts[i]; seen > 0 && float64(seen) >= 0.95*float64(total(h.Counts)) {
			return "95% within " + span(h.Bounds[i]) + "; "
		}
	}
	return ""
}

func total(counts []uint64) (sum uint64) {
	for _, count := range counts {
		sum += count
	}
	return sum
}

// number writes n with a comma between thousands.
func number(n uint64) string {
	if n < 1000 {
		return strconv.FormatUint(n, 10)
	}
	return fmt.Sprintf("%s,%03d", number(n/1000), n%1000)
}

func plural(n uint64, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return number(n) + " " + noun
}

func percent(part, whole uint64) string {
	return fmt.Sprintf("%.0f%%", 100*float64(part)/float64(max(whole, 1)))
}

// span writes a response time with at most three digits.
func span(seconds float64) string {
	if seconds >= 0.9995 {
		return fmt.Sprintf("%.3g s", seconds)
	}
	return fmt.Sprintf("%.3g ms", 1000*seconds)
}

func age(d time.Duration) string {
	switch {
	case d >= 48*time.Hour:
		return fmt.Sprintf("%d days", d/(24*time.Hour))
	case d >= time.Hour:
		return fmt.Sprintf("%d h %d min", d/time.Hour, d%time.Hour/time.Minute)
	case d >= time.Minute:
		return fmt.Sprintf("%d min", d/time.Minute)
	}
	return fmt.Sprintf("%d s", max(d, 0)/time.Second)
}
