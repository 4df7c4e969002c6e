//go:build !small

package cli

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"mqproxy/internal/measure/probe"
)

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
	for _, r := range v.Results {
		writeChecks(&out, r)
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

func writeChecks(out *alignedText, r probe.Report) {
	if r.Checks == nil {
		return
	}
	out.line()
	out.line(fmt.Sprintf("%s: %d pass, %d fail, %d not testable",
		r.Address, countChecks(r, probe.Pass), countChecks(r, probe.Fail), countChecks(r, probe.Untestable)))
	for _, check := range r.Checks {
		result, rule := string(check.Result), check.Rule
		switch check.Result {
		case probe.Fail:
			result, rule = "FAIL", rule+" (failed: "+check.Detail+")"
		case probe.Untestable:
			result, rule = "-", rule+" (not testable: "+check.Detail+")"
		}
		out.line("  "+result, check.Section, check.ID, rule)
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
