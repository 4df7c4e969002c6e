package lab

import (
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"
	"unicode"
)

// maxDelay is the longest time that ParseConditions takes, beyond any real path's.
const maxDelay = 5 * time.Second

// Conditions describe a path. The zero value is a perfect one.
type Conditions struct {
	RTT       time.Duration
	Jitter    time.Duration // each packet takes up to this much longer, which reorders datagrams
	Loss      float64       // the chance that a packet is lost, each way
	Duplicate float64       // the chance that a datagram arrives twice
}

// ParseConditions reads a list such as "rtt=40ms,loss=2%,jitter=5ms,duplicate=1%".
func ParseConditions(text string) (c Conditions, err error) {
	for item := range strings.FieldsFuncSeq(strings.ToLower(text), func(r rune) bool { return r == ',' || unicode.IsSpace(r) }) {
		switch key, value, _ := strings.Cut(item, "="); key {
		case "rtt":
			c.RTT, err = parseDelay(value)
		case "jitter":
			c.Jitter, err = parseDelay(value)
		case "loss":
			c.Loss, err = parseChance(value)
		case "duplicate":
			c.Duplicate, err = parseChance(value)
		default:
			return c, fmt.Errorf("unknown setting %q; use rtt, loss, jitter or duplicate, as in rtt=40ms,loss=2%%", key)
		}
		if err != nil {
			return c, fmt.Errorf("%q: %w", item, err)
		}
	}
	return c, nil
}

func parseDelay(text string) (time.Duration, error) {
	d, err := time.ParseDuration(text)
	if err != nil || d < 0 || d > maxDelay {
		return 0, fmt.Errorf("write a time of at most %v with its unit, such as 40ms", maxDelay)
	}
	return d, nil
}

// parseChance insists on the percent sign, since 0.5 could mean either of two things.
func parseChance(text string) (float64, error) {
	number, marked := strings.CutSuffix(text, "%")
	percent, err := strconv.ParseFloat(number, 64)
	if err != nil || !marked && percent != 0 || !(percent >= 0 && percent <= 100) {
		return 0, errors.New("write a percentage from 0% to 100%, such as 2% or 0.5%")
	}
	return percent / 100, nil
}

// String returns the form that ParseConditions reads.
func (c Conditions) String() string {
	text := fmt.Sprintf("rtt=%v,loss=%.6g%%", c.RTT, 100*c.Loss)
	if c.Jitter > 0 {
		text += fmt.Sprintf(",jitter=%v", c.Jitter)
	}
	if c.Duplicate > 0 {
		text += fmt.Sprintf(",duplicate=%.6g%%", 100*c.Duplicate)
	}
	return text
}
