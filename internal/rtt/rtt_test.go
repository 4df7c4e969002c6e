package rtt

import (
	"slices"
	"testing"
	"time"
)

const ms = time.Millisecond

func TestDelays(t *testing.T) {
	for name, c := range map[string]struct{ samples, want []time.Duration }{
		"no samples":    {nil, []time.Duration{300 * ms, 300 * ms, 600 * ms, 1000 * ms}},
		"steady":        {[]time.Duration{40 * ms}, []time.Duration{50 * ms, 100 * ms, 200 * ms, 400 * ms, 800 * ms, 1000 * ms, 1000 * ms}},
		"spread":        {[]time.Duration{10 * ms, 10 * ms, 80 * ms}, []time.Duration{90 * ms}},
		"jittery":       {[]time.Duration{40 * ms, 40 * ms, 48 * ms}, []time.Duration{54 * ms}},
		"often stalled": {[]time.Duration{30 * ms, 30 * ms, 3000 * ms}, []time.Duration{180 * ms}},
		"satellite":     {[]time.Duration{1200 * ms}, []time.Duration{1350 * ms, 1350 * ms, 1350 * ms}},
	} {
		var e Estimator
		for _, sample := range slices.Repeat(c.samples, 100) {
			e.Observe(sample)
		}
		for i, want := range c.want {
			if got := e.Delay(i + 1); got != want {
				t.Errorf("%s: delay %d is %v, want %v", name, i+1, got, want)
			}
		}
	}
}
