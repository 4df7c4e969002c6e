package admin

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"time"

	"mqproxy/proxy"
)

const statusPath = "/status.json"

// A Report is the content of /status.json.
type Report struct {
	Version string    `json:"version"`
	Time    time.Time `json:"time"` // when the snapshot was taken
	proxy.Status
}

// Fetch returns the report of the proxy whose admin server listens on addr. A
// wildcard address stands for loopback.
func Fetch(ctx context.Context, addr string) (Report, error) {
	ctx, cancel := context.WithTimeout(ctx, connectionLife)
	defer cancel()
	c, err := new(net.Dialer).DialContext(ctx, "tcp", addr)
	if err != nil {
		return Report{}, err
	}
	defer c.Close()
	defer context.AfterFunc(ctx, func() { _ = c.SetDeadline(time.Now()) })()

	// The server takes any IP address as its Host, but not any name.
	peer, err := netip.ParseAddrPort(c.RemoteAddr().String())
	if err != nil {
		return Report{}, err
	}
	host := netip.AddrPortFrom(peer.Addr().WithZone(""), peer.Port())
	if _, err := fmt.Fprintf(c, "GET %s HTTP/1.1\r\nHost: %s\r\nConnection: close\r\n\r\n", statusPath, host); err != nil {
		return Report{}, err
	}
	body, err := readResponse(c)
	if err != nil {
		return Report{}, err
	}
	return parseReport(body)
}

func parseReport(body []byte) (r Report, err error) {
	if json.Unmarshal(body, &r) != nil || r.Started.IsZero() {
		return Report{}, errors.New("the response is not mqproxy's status")
	}
	return r, nil
}
