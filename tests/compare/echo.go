//go:build linux

package main

import (
	"net/netip"
	"unsafe"

	"golang.org/x/sys/unix"

	"mqproxy/internal/mmsg"
	"mqproxy/internal/wire"
)

// echoVariable makes this program the echo server, at the address that it holds.
const echoVariable = "COMPARE_ECHO"

// echo is the floor for a cache hit: it sets QR in each query and returns it,
// blocking in the kernel and not in Go's poller.
func echo(addr string) error {
	const batch = 64
	var (
		headers [batch]mmsg.Header
		slots   [batch]struct {
			from   [unix.SizeofSockaddrInet4]byte
			vector unix.Iovec
			data   [wire.MinUDPSize]byte
		}
	)
	at := netip.MustParseAddrPort(addr)
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM, 0)
	if err == nil {
		err = unix.Bind(fd, &unix.SockaddrInet4{Addr: at.Addr().As4(), Port: int(at.Port())})
	}
	if err != nil {
		return err
	}
	for used := batch; ; {
		for i := range used {
			s := &slots[i]
			s.vector = mmsg.Vector(s.data[:])
			headers[i].Msghdr = unix.Msghdr{Name: &s.from[0], Namelen: uint32(len(s.from)), Iov: &s.vector, Iovlen: 1}
		}
		n, _, errno := unix.RawSyscall6(unix.SYS_RECVMMSG, uintptr(fd), uintptr(unsafe.Pointer(&headers)), batch, unix.MSG_WAITFORONE, 0, 0)
		if errno == unix.EINTR {
			continue
		} else if errno != 0 {
			return errno
		}
		used = int(n)
		for i := range used {
			slots[i].data[2] |= byte(wire.QR >> 8)
			slots[i].vector.SetLen(int(headers[i].Size))
		}
		_, _ = mmsg.Send(uintptr(fd), headers[:used]) // dnsperf counts what is lost
	}
}
