package listen

import (
	"net"
	"net/netip"
	"os"
	"slices"

	"mqproxy/internal/address"
)

// InheritedAddresses returns the udp:// or tcp:// address of each socket among
// files. It skips files of any other kind.
func InheritedAddresses(files []*os.File) []address.Address {
	var addresses []address.Address
	for _, file := range files {
		if s, ok := identify(file); ok {
			addresses = append(addresses, address.Address{Scheme: s.network, Host: s.local.Addr().String(), Port: s.local.Port()})
		}
	}
	return addresses
}

// matchInherited returns the sockets among files that receive for any of hosts.
func matchInherited(files []*os.File, network string, hosts []netip.Addr, port uint16) (matches []source) {
	for _, file := range files {
		s, ok := identify(file)
		if !ok || s.network != network || s.local.Port() != port {
			continue
		}
		coversIPv4 := s.local.Addr() == netip.IPv6Unspecified() && isDualStack(file)
		if slices.Contains(hosts, s.local.Addr()) || coversIPv4 && slices.Contains(hosts, netip.IPv4Unspecified()) {
			matches = append(matches, s)
		}
	}
	return matches
}

func identify(file *os.File) (s source, ok bool) {
	if socket, err := net.FilePacketConn(file); err == nil {
		s = source{address.UDP, addrPort(socket.LocalAddr()), file}
		socket.Close()
	} else if socket, err := net.FileListener(file); err == nil {
		s = source{address.TCP, addrPort(socket.Addr()), file}
		socket.Close()
	}
	return s, s.local.IsValid()
}
