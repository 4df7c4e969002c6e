//go:build small

package listen

import "net"

// DoH reports whether this build can listen for DNS over HTTPS.
const DoH = false

// serveDoH is never reached, since Open refuses the address.
func (e *endpoint) serveDoH(socket net.Listener) { socket.Close() }
