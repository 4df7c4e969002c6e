package lab

import (
	"strings"
	"testing"
	"time"
)

func TestParseConditions(t *testing.T) {
	want := Conditions{RTT: 40 * time.Millisecond, Jitter: time.Millisecond, Loss: 0.02, Duplicate: 0.005}
	for _, text := range []string{"RTT=40ms, loss=2% jitter=1ms,duplicate=0.5%,", want.String()} {
		if got, err := ParseConditions(text); got != want || err != nil {
			t.Errorf("%s: got %+v, %v", text, got, err)
		}
	}
	for text, advice := range map[string]string{
		"rtt=40": "unit", "rtt=-1ms": "unit", "rtt=1h": "at most 5s", "rtt": "unit", "delay=4ms": "use rtt",
		"loss=2": "percentage", "loss=101%": "percentage", "loss=nan%": "percentage",
	} {
		if _, err := ParseConditions(text); err == nil || !strings.Contains(err.Error(), advice) {
			t.Errorf("%s: got %v", text, err)
		}
	}
}

func FuzzParseConditions(f *testing.F) {
	f.Add("rtt=40ms,loss=2%,jitter=1ms,duplicate=0")
	f.Fuzz(func(t *testing.T, text string) {
		c, err := ParseConditions(text)
		if again, errAgain := ParseConditions(c.String()); err == nil && (errAgain != nil || again.RTT != c.RTT || c.Loss > 1) {
			t.Errorf("%q reads as %v, and that as %v, %v", text, c, again, errAgain)
		}
	})
}
