package mmsg

import (
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

// A Header is the kernel's struct mmsghdr. Go pads it as C does.
type Header struct {
	unix.Msghdr
	Size uint32 // of the datagram that was received
}

// Receive fills the first n headers with datagrams that are waiting.
func Receive(fd uintptr, headers []Header) (n int, errno syscall.Errno) {
	return call(unix.SYS_RECVMMSG, fd, headers)
}

// Send sends the first n datagrams. It has an error only if it sends none.
func Send(fd uintptr, headers []Header) (n int, errno syscall.Errno) {
	return call(unix.SYS_SENDMMSG, fd, headers)
}

// call never blocks, so it is made raw, without the scheduler's bookkeeping.
func call(number, fd uintptr, headers []Header) (int, syscall.Errno) {
	n, _, errno := syscall.RawSyscall6(number, fd, uintptr(unsafe.Pointer(&headers[0])), uintptr(len(headers)), unix.MSG_DONTWAIT, 0, 0)
	if errno != 0 {
		return 0, errno
	}
	return int(n), 0
}

// Vector describes data, which is not empty, to the kernel.
func Vector(data []byte) unix.Iovec {
	vector := unix.Iovec{Base: &data[0]}
	vector.SetLen(len(data))
	return vector
}
