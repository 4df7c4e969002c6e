//go:build !linux

package listen

import "net"

func (e *endpoint) prepareUDP(socket *net.UDPConn) (serve func(), err error) {
	return e.preparePortableUDP(socket), nil
}
