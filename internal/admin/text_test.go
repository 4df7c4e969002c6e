package admin

import (
	"strings"
	"testing"
	"time"

	"mqproxy/capability"
	"mqproxy/proxy"
)

func TestText(t *testing.T) {
	status := hostileStatus()
	text := Report{Version: "1.2.3", Time: status.Upstreams[0].MQTYPE.Checked.Add(3 * time.Second), Status: status}.Text()
	for _, want := range []string{
		"version 1.2.3, up 26 h 1 min, batch mode predict",
		"Exchanges saved 10,000 50% of the 20,000 needed without merging",
		"Predictions used 80% 12,000 of 15,000; 2,400 wasted",
		"Upstream 192.0.2.53:53 is failing MQTYPE unsupported It sends the option back unread. 0 exchanges for, 3 against; checked 20 min ago.",
		"Median 31.2 ms 95% within 250 ms; asked again after 84 ms",
		`\x1b[2J\u202e\n`,
		"MQTYPE off",
		"left out 140 reply late 61 DNSSEC",
	} {
		if !strings.Contains(strings.Join(strings.Fields(text), " "), want) {
			t.Errorf("no %q in\n%s", want, text)
		}
	}
}

func TestAdvice(t *testing.T) {
	with := func(mode proxy.Mode, v capability.Verdict) proxy.Status {
		return proxy.Status{Mode: mode, Upstreams: []proxy.UpstreamStatus{{MQTYPE: &capability.State{Verdict: v}}}}
	}
	for want, status := range map[string]proxy.Status{
		"There is no upstream": {},
		"Batching is off":      with(proxy.Off, capability.Supported),
		"No upstream takes":    with(proxy.Predict, capability.Unsupported),
		"":                     with(proxy.Predict, capability.Unknown),
	} {
		if got := (Report{Status: status}).advice(); !strings.HasPrefix(got, want) || (got == "") != (want == "") {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}
