//go:build !linux

package lab

import "time"

// timerSlack is zero where the runtime's own timers are the best there is.
const timerSlack = 0

func nap(d time.Duration) { time.Sleep(d) }
