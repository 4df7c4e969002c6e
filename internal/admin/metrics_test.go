package admin

import (
	"bytes"
	"os"
	"os/exec"
	"strings"
	"testing"

	"mqproxy/internal/testenv"
	"mqproxy/proxy"
)

func TestMetricValues(t *testing.T) {
	text := string(metrics(Report{Version: "1.2.3", Status: hostileStatus()}))
	for want := range strings.Lines(`mqproxy_build_info{version="1.2.3"} 1
mqproxy_queries_total{source="rejected"} 0
mqproxy_cache_bytes 1048576
mqproxy_batch_types_bucket{le="2"} 3000
mqproxy_batch_types_sum 25000
mqproxy_batch_types_count 10000
mqproxy_exchanges_saved_total 10000
mqproxy_predictions_wasted_total 2400
mqproxy_fallbacks_total{cause="left_out"} 140
mqproxy_upstream_healthy{upstream="192.0.2.53:53"} 0
mqproxy_upstream_response_seconds_bucket{upstream="192.0.2.53:53",le="0.0025"} 250
mqproxy_upstream_response_seconds_bucket{upstream="192.0.2.53:53",le="2.5"} 870
mqproxy_upstream_response_seconds_bucket{upstream="192.0.2.53:53",le="+Inf"} 880
mqproxy_upstream_capability{upstream="quic://dns.example:853",feature="chain",verdict="unknown"} 1
mqproxy_upstream_capability{upstream="192.0.2.53:53",feature="mqtype",verdict="supported"} 0
mqproxy_upstream_capability_cause{upstream="192.0.2.53:53",feature="mqtype",cause="echoes"} 1
`) {
		if !strings.Contains(text, "\n"+want) {
			t.Errorf("no line %s", want)
		}
	}
}

func TestPromtoolAcceptsMetrics(t *testing.T) {
	for _, status := range []proxy.Status{{}, hostileStatus()} {
		cmd := exec.Command(testenv.Need(t, "promtool"), "check", "metrics")
		cmd.Stdin = bytes.NewReader(metrics(Report{Status: status}))
		if output, err := cmd.CombinedOutput(); err != nil || len(output) > 0 {
			t.Errorf("%v: %s", err, output)
		}
	}
}

func TestEveryMetricIsDocumented(t *testing.T) {
	manual, err := os.ReadFile("../../docs/monitoring.md")
	if err != nil {
		t.Fatal(err)
	}
	for line := range strings.Lines(string(metrics(Report{}))) {
		if fields := strings.Fields(line); fields[1] == "TYPE" && !bytes.Contains(manual, []byte("| `"+fields[2]+"` | "+fields[3]+" |")) {
			t.Errorf("docs/monitoring.md has no row for the %s %s", fields[3], fields[2])
		}
	}
}
