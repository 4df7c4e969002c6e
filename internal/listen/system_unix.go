//go:build unix

package listen

import (
	"math"
	"syscall"

	"golang.org/x/sys/unix"
)

const (
	errInUse    = unix.EADDRINUSE
	errNotLocal = unix.EADDRNOTAVAIL
	errNoFamily = unix.EAFNOSUPPORT
)

func descriptorLimit() int {
	var limit unix.Rlimit
	if unix.Getrlimit(unix.RLIMIT_NOFILE, &limit) != nil {
		return math.MaxInt32
	}
	return int(min(limit.Cur, math.MaxInt32))
}

// limitBuffers sizes the buffers of the connections that socket accepts.
func limitBuffers(socket syscall.Conn) {
	_ = withDescriptor(socket, func(fd int) error { // on failure the system's sizes apply
		_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUF, streamSocketBuffer)
		// With loopback's segments of 64 KiB only one fits the buffer, and each
		// waits for a delayed acknowledgement.
		_ = unix.SetsockoptInt(fd, unix.IPPROTO_TCP, unix.TCP_MAXSEG, streamSocketBuffer/4)
		return unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_SNDBUF, streamSocketBuffer)
	})
}

// isDualStack reports whether an IPv6 socket takes IPv4 too.
func isDualStack(socket syscall.Conn) bool {
	var only int
	err := withDescriptor(socket, func(fd int) (err error) {
		only, err = unix.GetsockoptInt(fd, unix.IPPROTO_IPV6, unix.IPV6_V6ONLY)
		return err
	})
	return err == nil && only == 0
}

func withDescriptor(socket syscall.Conn, f func(fd int) error) error {
	raw, err := socket.SyscallConn()
	if err != nil {
		return err
	}
	if closed := raw.Control(func(fd uintptr) { err = f(int(fd)) }); closed != nil {
		return closed
	}
	return err
}
