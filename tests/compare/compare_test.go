//go:build linux

package main

import (
	"os"
	"regexp"
	"runtime"
	"strings"
	"testing"
	"time"

	"mqproxy/internal/testenv"
)

func TestMain(m *testing.M) {
	if os.Getenv(echoVariable) != "" {
		main()
	}
	m.Run()
}

// TestEveryForwarderIsMeasured judges no speed, only that each row has figures.
func TestEveryForwarderIsMeasured(t *testing.T) {
	for _, program := range []string{"taskset", "dnsperf", "knotd", "unbound"} {
		testenv.Need(t, program)
	}
	if runtime.NumCPU() < 2 {
		testenv.Missing(t, "the comparison needs two cores")
	}
	var out strings.Builder
	r := &run{rounds: 1, load: time.Second, lookups: 10}
	if err := r.compare([]string{"hit", "pair", "lossy", "connect"}, &out); err != nil {
		t.Fatal(err)
	}
	for label, rows := range map[string]int{"echo": 1, "unbound": 2, "mqproxy": 2, "quic": 2} {
		if got := regexp.MustCompile(`(?m)^\| `+label+` \| [1-9]`).FindAllString(out.String(), -1); len(got) != rows {
			t.Errorf("%d rows for %s, want %d:\n%s", len(got), label, rows, &out)
		}
	}
}

func TestUnknownWorkIsNamed(t *testing.T) {
	r := &run{rounds: 1, load: time.Second, lookups: 1}
	if err := r.compare([]string{"hits"}, nil); err == nil || !strings.Contains(err.Error(), `"hits"`) {
		t.Errorf("got %v", err)
	}
}
