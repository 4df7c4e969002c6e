//go:build !small

package cli

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	"mqproxy/internal/measure/probe"
)

// maxRepeatedReason is how many untestable checks with one reason get a line each.
// More would bury the failures.
const maxRepeatedReason = 5

// A probeView is the JSON of the probe command, and the source of its text.
type probeView struct {
	Name    string         `json:"name"`
	Dialect string         `json:"dialect"`
	Results []probe.Report `json:"results"`
}

func (v probeView) text() string {
	var out alignedText
	out.line(fmt.Sprintf("Asked for %s in the dialect %s", v.Name, v.Dialect))
	out.line()
	out.line("ADDRESS", "MQTYPE", "EXTRA TYPES", "CACHE ONLY", "CHAIN", "TIME", "DETAIL")
	for _, r := range v.Results {
		count, cacheOnly, took := "-", "-", "-"
		if e := r.Extras; e != nil {
			count, cacheOnly = strconv.Itoa(e.Answered), strings.ReplaceAll(e.CacheOnly, "_", " ")
			if e.Answered == e.Asked {
				count += "+"
			}
		}
		if r.Seconds > 0 {
			took = inMilliseconds(r.Seconds)
		}
		out.line(r.Address, supportWord(r.MQTYPE), count, cacheOnly, supportWord(r.Chain), took, r.Detail)
	}
	v.writeTotals(&out)
	for i, r := range v.Results {
		if r.Checks != nil {
			writeChecks(&out, r, v.Results[:i])
		}
	}
	return out.String()
}

func supportWord(s probe.Support) string {
	if s == probe.FormErr {
		return "FORMERR"
	}
	return cmp.Or(string(s), "-")
}

// writeTotals counts the resolvers by transport, where there are several.
func (v probeView) writeTotals(out *alignedText) {
	if !slices.ContainsFunc(v.Results, func(r probe.Report) bool { return r.Resolver != v.Results[0].Resolver }) {
		return
	}
	counts := map[string]map[probe.Support]int{}
	for _, r := range v.Results {
		if counts[r.Transport] == nil {
			counts[r.Transport] = map[probe.Support]int{}
		}
		counts[r.Transport][r.MQTYPE]++
	}
	kinds := []probe.Support{probe.Supports, probe.Ignores, probe.Echoes, probe.FormErr, probe.Invalid, probe.Errors, probe.Drops, probe.Refuses, probe.Unreachable}
	row := func(first string, cell func(probe.Support) string) {
		cells := []string{first}
		for _, kind := range kinds {
			cells = append(cells, cell(kind))
		}
		out.line(cells...)
	}
	out.line()
	row("TRANSPORT", supportWord)
	for _, transport := range probe.Transports() {
		if counts[transport] != nil {
			row(transport, func(kind probe.Support) string { return strconv.Itoa(counts[transport][kind]) })
		}
	}
}

// writeChecks lists r's checks, unless an earlier report has the same results.
func writeChecks(out *alignedText, r probe.Report, earlier []probe.Report) {
	out.line()
	out.line(fmt.Sprintf("%s: %d pass, %d fail, %d not testable",
		r.Address, countChecks(r, probe.Pass), countChecks(r, probe.Fail), countChecks(r, probe.Untestable)))
	if i := slices.IndexFunc(earlier, func(other probe.Report) bool { return slices.Equal(other.Checks, r.Checks) }); i >= 0 {
		out.line("  the same results as " + earlier[i].Address)
		return
	}
	untestable := map[string]int{}
	for _, check := range r.Checks {
		if check.Result == probe.Untestable {
			untestable[check.Detail]++
		}
	}
	for _, check := range r.Checks {
		switch {
		case check.Result == probe.Pass:
			out.line("  pass", check.Section, check.ID, check.Rule)
		case check.Result == probe.Fail:
			out.line("  FAIL", check.Section, check.ID, check.Rule+" (failed: "+check.Detail+")")
		case untestable[check.Detail] <= maxRepeatedReason:
			out.line("  -", check.Section, check.ID, check.Rule+" (not testable: "+check.Detail+")")
		}
	}
	for _, reason := range slices.Sorted(maps.Keys(untestable)) {
		if untestable[reason] > maxRepeatedReason {
			out.line(fmt.Sprintf("  %d more are not testable: %s", untestable[reason], reason))
		}
	}
}

func countChecks(r probe.Report, result probe.Result) (count int) {
	for _, check := range r.Checks {
		if check.Result == result {
			count++
		}
	}
	return count
}
