package main

import (
	"bytes"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"slices"
	"sync"
	"time"

	"github.com/quic-go/quic-go"

	"mqproxy/internal/address"
	"mqproxy/internal/wire"
)

// The numbers of clients. Each has up to three queries out, which stays below the
// proxy's limit for one address and within the default size of a socket's buffer.
const (
	socketClients = 64 // for each of UDP, TCP and TLS
	streamClients = 32 // for each of DoQ and DoH
	allClients    = 3*socketClients + 2*streamClients
)

// A client sends each query once, and reconnects only after it has reported an
// error. Package upstream would repair a lost reply, which has to show here.
type client struct {
	scheme string
	// exchange returns a reply for each query, or nil and the reason.
	exchange func(queries [][]byte) ([][]byte, error)
}

// newClients returns clients that connect when they first ask. Those of DoQ share
// a connection, and so do those of DoH.
func newClients(s *service, patience time.Duration) (clients []client, closeAll func()) {
	at := func(scheme string) string { return s.listeners[scheme].Address().HostPort() }
	var sockets []*socket
	for _, scheme := range slices.Repeat([]string{address.UDP, address.TCP, address.TLS}, socketClients) {
		c := &socket{scheme: scheme, addr: at(scheme), tls: s.clientTLS, patience: patience}
		sockets, clients = append(sockets, c), append(clients, client{scheme, c.exchange})
	}
	doq := &doqClient{addr: at(address.QUIC), tls: s.clientTLS.Clone()}
	doq.tls.NextProtos = []string{"doq"}
	doh := &dohClient{s.listeners[address.HTTPS].Address().String(), &http.Transport{
		TLSClientConfig: s.clientTLS.Clone(), ForceAttemptHTTP2: true, MaxConnsPerHost: 1,
	}}
	for range streamClients {
		clients = append(clients,
			client{address.QUIC, concurrently(doq.ask, patience)}, client{address.HTTPS, concurrently(doh.ask, patience)})
	}
	return clients, func() {
		for _, c := range sockets {
			c.close()
		}
		doq.close()
		doh.transport.CloseIdleConnections()
	}
}

// A socket is a client's own, for UDP, TCP or TLS.
type socket struct {
	scheme, addr string
	tls          *tls.Config
	patience     time.Duration
	conn         net.Conn
}

func (c *socket) exchange(queries [][]byte) ([][]byte, error) {
	replies := make([][]byte, len(queries))
	err := c.send(queries)
	for left := len(queries); left > 0 && err == nil; left-- {
		var reply []byte
		if reply, err = c.receive(); err != nil {
			break
		}
		i := slices.IndexFunc(queries, func(query []byte) bool { return bytes.HasPrefix(reply, query[:2]) })
		if i < 0 || replies[i] != nil {
			err = fmt.Errorf("a reply that no query waits for: %x", reply)
			break
		}
		replies[i] = reply
	}
	if err != nil {
		c.close()
	}
	return replies, err
}

func (c *socket) send(queries [][]byte) error {
	if c.conn == nil {
		network := "tcp"
		if c.scheme == address.UDP {
			network = "udp"
		}
		conn, err := net.DialTimeout(network, c.addr, c.patience)
		if err != nil {
			return err
		}
		if c.conn = conn; c.scheme == address.TLS {
			c.conn = tls.Client(conn, c.tls)
		}
	}
	_ = c.conn.SetDeadline(time.Now().Add(c.patience)) // if this fails, so does Write
	for _, query := range queries {
		if c.scheme != address.UDP {
			query = wire.AppendFrame(nil, query)
		}
		if _, err := c.conn.Write(query); err != nil {
			return err
		}
	}
	return nil
}

func (c *socket) receive() ([]byte, error) {
	if c.scheme != address.UDP {
		return wire.ReadFrame(c.conn, nil, wire.MaxSize)
	}
	buf := make([]byte, wire.UDPSize+1) // one byte more shows a reply that is too large
	n, err := c.conn.Read(buf)
	return buf[:n], err
}

func (c *socket) close() {
	if c.conn != nil {
		c.conn.Close()
		c.conn = nil
	}
}

// concurrently makes an exchange for a transport with a stream for each query.
func concurrently(ask func(context.Context, []byte) ([]byte, error), patience time.Duration) func([][]byte) ([][]byte, error) {
	return func(queries [][]byte) ([][]byte, error) {
		ctx, cancel := context.WithTimeout(context.Background(), patience)
		defer cancel()
		replies, errs := make([][]byte, len(queries)), make([]error, len(queries))
		var asking sync.WaitGroup
		for i, query := range queries {
			asking.Go(func() {
				if replies[i], errs[i] = ask(ctx, query); errs[i] != nil {
					replies[i] = nil
				}
			})
		}
		asking.Wait()
		return replies, errors.Join(errs...)
	}
}

type doqClient struct {
	addr string
	tls  *tls.Config

	mu   sync.Mutex
	conn *quic.Conn
}

func (c *doqClient) connection(ctx context.Context) (_ *quic.Conn, err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.conn == nil || c.conn.Context().Err() != nil {
		c.conn, err = quic.DialAddr(ctx, c.addr, c.tls, nil)
	}
	return c.conn, err
}

func (c *doqClient) ask(ctx context.Context, query []byte) ([]byte, error) {
	conn, err := c.connection(ctx)
	if err != nil {
		return nil, err
	}
	stream, err := conn.OpenStreamSync(ctx)
	if err != nil {
		return nil, err
	}
	deadline, _ := ctx.Deadline()
	_ = stream.SetDeadline(deadline) // never fails
	_, err = stream.Write(wire.AppendFrame(nil, query))
	if err = errors.Join(err, stream.Close()); err != nil {
		return nil, err
	}
	frame, err := io.ReadAll(stream)
	if err != nil {
		return nil, err
	}
	return wire.ReadFrame(bytes.NewReader(frame), nil, wire.MaxSize)
}

func (c *doqClient) close() {
	if c.conn != nil {
		_ = c.conn.CloseWithError(0, "") // never fails
	}
}

type dohClient struct {
	url       string
	transport *http.Transport
}

func (c *dohClient) ask(ctx context.Context, query []byte) ([]byte, error) {
	// Behind NopCloser the body cannot be rewound, so net/http does not send it twice.
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, c.url, io.NopCloser(bytes.NewReader(query)))
	if err != nil {
		return nil, err
	}
	request.ContentLength = int64(len(query))
	request.Header.Set("Content-Type", "application/dns-message")
	response, err := c.transport.RoundTrip(request)
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		return nil, errors.New(response.Status)
	}
	return io.ReadAll(response.Body)
}
