//go:build !small

package upstream

import (
	"bytes"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"mime"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"strings"
	"sync/atomic"
	"time"

	"mqproxy/internal/address"
	"mqproxy/internal/wire"
)

const (
	dnsMessage = "application/dns-message" // RFC 8484 §6

	maxHeaderBytes = 16 << 10         // many times what a DoH server sends
	streamWindow   = 2 * wire.MaxSize // what a server can make us buffer for one reply
)

var (
	errNoHTTP2 = errors.New("the server does not offer HTTP/2")
	errNotDNS  = errors.New("the response is no DNS reply")
)

// An httpsConnection posts each query over HTTP/2 (RFC 8484). It is a bare
// connection, not an http.Client, so it knows no proxy, redirect or HTTP cookie.
type httpsConnection struct {
	url     string
	socket  *countedConn
	secured *tls.Conn
	client  *http.ClientConn
}

func httpsConnector(d dialer, config *tls.Config, a address.Address) (connector, error) {
	a.Host = config.ServerName // a server that is given by its IP address still wants its name
	authority := strings.TrimSuffix(a.HostPort(), ":443")
	target := "https://" + authority + strings.TrimSuffix(a.Path, "{?dns}") // RFC 8484 §4.1
	if _, err := url.Parse(target); err != nil {
		return nil, err
	}
	return func(ctx context.Context, addr netip.AddrPort) (connection, error) {
		conn, err := d.dial(ctx, "tcp", addr)
		if err != nil {
			return nil, err
		}
		h := &httpsConnection{url: target, socket: &countedConn{Conn: conn}}
		if h.secured, err = handshake(ctx, h.socket, config); err != nil {
			if strings.Contains(err.Error(), "no application protocol") { // package tls exports no such alert
				err = errNoHTTP2
			}
			return nil, err
		}
		if h.client, err = startHTTP2(ctx, h.secured, addr); err != nil {
			return nil, h.cause(err)
		}
		return h, nil
	}, nil
}

func startHTTP2(ctx context.Context, conn *tls.Conn, addr netip.AddrPort) (*http.ClientConn, error) {
	if conn.ConnectionState().NegotiatedProtocol != "h2" {
		return nil, errNoHTTP2
	}
	defer context.AfterFunc(ctx, func() { conn.NetConn().Close() })()
	transport := &http.Transport{
		DialTLSContext:         func(context.Context, string, string) (net.Conn, error) { return conn, nil },
		Protocols:              new(http.Protocols),
		HTTP2:                  &http.HTTP2Config{MaxReceiveBufferPerStream: streamWindow},
		DisableCompression:     true,
		MaxResponseHeaderBytes: maxHeaderBytes,
	}
	transport.Protocols.SetHTTP2(true)
	return transport.NewClientConn(ctx, "https", addr.String())
}

func (h *httpsConnection) serve(l *link) {
	h.client.SetStateHook(func(client *http.ClientConn) {
		if err := client.Err(); err != nil {
			l.end(h.cause(err))
		}
	})
	l.serveEach(h.exchange)
}

func (h *httpsConnection) exchange(l *link, r *request) {
	reply, err := h.post(r)
	_, reset := errors.AsType[streamError](err)
	switch {
	case err == nil:
		l.receive(r, reply, new(wire.Message))
	case r.ctx.Err() != nil:
	case reset, errors.Is(err, errNotDNS):
		l.refuse(r, err)
	default:
		l.end(h.cause(err))
	}
}

// cause closes a failed connection. It returns the peer's TLS alert, which package
// http hides, or else err. Under TLS 1.3 that is how a client certificate is refused.
func (h *httpsConnection) cause(err error) error {
	defer time.AfterFunc(goodbyeTimeout, func() { h.socket.Close() }).Stop()
	defer h.socket.Close()
	_, last := h.secured.Read(make([]byte, 1))
	if alert, ok := errors.AsType[*net.OpError](last); ok && alert.Op == "remote error" {
		return alert
	}
	return err
}

func (h *httpsConnection) post(r *request) ([]byte, error) {
	req, err := http.NewRequestWithContext(r.ctx, http.MethodPost, h.url, bytes.NewReader(r.msg))
	if err != nil {
		return nil, err
	}
	// An empty User-Agent is not sent (RFC 8484 §8.2).
	req.Header = http.Header{"Content-Type": {dnsMessage}, "Accept": {dnsMessage}, "User-Agent": {""}}
	response, err := h.client.RoundTrip(req)
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	if response.StatusCode/100 != 2 { // RFC 8484 §4.2.1
		return nil, fmt.Errorf("%w: HTTP status %d from %s", errNotDNS, response.StatusCode, h.url)
	}
	contentType := response.Header.Get("Content-Type")
	if mediaType, _, _ := mime.ParseMediaType(contentType); mediaType != dnsMessage {
		return nil, fmt.Errorf("%w: content type %.60q from %s", errNotDNS, contentType, h.url)
	}
	reply, err := io.ReadAll(io.LimitReader(response.Body, wire.MaxSize+1))
	if len(reply) > wire.MaxSize {
		return nil, fmt.Errorf("%w: it is longer than %d bytes", errNotDNS, wire.MaxSize)
	}
	return reply, err
}

// signsOfLife counts reads. Package http follows a cancelled request with a
// PING, so a live server is heard from even if it never gets to reply.
func (h *httpsConnection) signsOfLife() uint64 { return h.socket.reads.Load() }

func (h *httpsConnection) close() {
	hangUp(h.secured)
	h.client.Close()
}

// streamError has the fields of package http's unexported error for a reset
// stream, which converts itself to any such struct in errors.As.
type streamError struct {
	StreamID uint32
	Code     uint32
	Cause    error
}

func (e streamError) Error() string { return fmt.Sprintf("HTTP/2 stream error %d", e.Code) }

type countedConn struct {
	net.Conn
	reads atomic.Uint64
}

func (c *countedConn) Read(b []byte) (int, error) {
	n, err := c.Conn.Read(b)
	if n > 0 {
		c.reads.Add(1)
	}
	return n, err
}
