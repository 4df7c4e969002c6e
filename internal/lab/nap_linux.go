package lab

import (
	"syscall"
	"time"
)

// timerSlack is how late a Go timer may fire, since epoll waits in whole
// milliseconds. That would be a fifth of a 10 ms round trip, so the kernel times
// the last stretch of each delay.
const timerSlack = 1200 * time.Microsecond

// nap may return early.
func nap(d time.Duration) {
	spec := syscall.NsecToTimespec(int64(d))
	_ = syscall.Nanosleep(&spec, nil)
}
