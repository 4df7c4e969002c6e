package listen

import (
	"math"
	"syscall"

	"golang.org/x/sys/windows"
)

const (
	errInUse    = windows.WSAEADDRINUSE
	errNotLocal = windows.WSAEADDRNOTAVAIL
	errNoFamily = windows.WSAEAFNOSUPPORT
)

// Windows has no limit on descriptors, and no socket activation.

func descriptorLimit() int { return math.MaxInt32 }

func isDualStack(syscall.Conn) bool { return false }

// limitBuffers sizes the buffers of the connections that socket accepts.
func limitBuffers(socket syscall.Conn) {
	raw, err := socket.SyscallConn()
	if err != nil {
		return
	}
	_ = raw.Control(func(fd uintptr) { // on failure the system's sizes apply
		_ = windows.SetsockoptInt(windows.Handle(fd), windows.SOL_SOCKET, windows.SO_RCVBUF, streamSocketBuffer)
		_ = windows.SetsockoptInt(windows.Handle(fd), windows.SOL_SOCKET, windows.SO_SNDBUF, streamSocketBuffer)
	})
}
