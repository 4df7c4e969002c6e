package bench

import (
	"context"
	"encoding/binary"
	"net"
	"sync"

	"mqproxy/upstream"
)

// Traffic is what crossed the sockets. Bytes are UDP and TCP payload, so they
// include TLS, QUIC and HTTP but not the headers that the kernel adds.
type Traffic struct {
	// Queries are counted at the socket, with those sent again. Where encryption
	// hides them, they are the queries handed to the transport.
	Queries           int `json:"queries"`
	DatagramsSent     int `json:"datagrams_sent"`
	DatagramsReceived int `json:"datagrams_received"`
	BytesSent         int `json:"bytes_sent"`
	BytesReceived     int `json:"bytes_received"`
}

// Plus returns the sum of t and other.
func (t Traffic) Plus(other Traffic) Traffic { return t.add(other, 1) }

func (t Traffic) minus(other Traffic) Traffic { return t.add(other, -1) }

func (t Traffic) add(other Traffic, sign int) Traffic {
	return Traffic{
		t.Queries + sign*other.Queries,
		t.DatagramsSent + sign*other.DatagramsSent, t.DatagramsReceived + sign*other.DatagramsReceived,
		t.BytesSent + sign*other.BytesSent, t.BytesReceived + sign*other.BytesReceived,
	}
}

// A meter adds up the traffic of the clients that it opens.
type meter struct {
	mu    sync.Mutex
	total Traffic
}

func (m *meter) count(t Traffic) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.total = m.total.Plus(t)
}

func (m *meter) read() Traffic {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.total
}

// open returns a client that shares no connection or TLS session with another.
func (m *meter) open(ctx context.Context, target Target) (client Client, err error) {
	options, dial, encrypted := target.Upstream, target.Upstream.Dial, target.address().Encrypted()
	if dial == nil {
		dial = new(net.Dialer).DialContext
	}
	options.Dial = func(ctx context.Context, network, address string) (net.Conn, error) {
		conn, err := dial(ctx, network, address)
		if err != nil {
			return nil, err
		}
		return &meteredConn{Conn: conn, meter: m, datagrams: network == "udp", readable: !encrypted}, nil
	}
	if options.TLS != nil {
		options.TLS = options.TLS.Clone()
		options.TLS.ClientSessionCache = nil
	}
	if target.Open != nil {
		client, err = target.Open(ctx, options)
	} else {
		client, err = upstream.New(options)
	}
	if err != nil {
		return nil, err
	}
	if encrypted {
		client = meteredClient{client, m}
	}
	return client, nil
}

type meteredClient struct {
	Client
	meter *meter
}

func (c meteredClient) Exchange(ctx context.Context, query []byte) ([]byte, error) {
	c.meter.count(Traffic{Queries: 1})
	return c.Client.Exchange(ctx, query)
}

type meteredConn struct {
	net.Conn
	meter     *meter
	datagrams bool
	readable  bool // it carries DNS messages in the clear
}

func (c *meteredConn) Read(b []byte) (int, error) {
	n, err := c.Conn.Read(b)
	t := Traffic{BytesReceived: n}
	if c.datagrams && err == nil {
		t.DatagramsReceived = 1
	}
	c.meter.count(t)
	return n, err
}

func (c *meteredConn) Write(b []byte) (int, error) {
	n, err := c.Conn.Write(b)
	t := Traffic{BytesSent: n}
	if c.datagrams && err == nil {
		t.DatagramsSent = 1
	}
	switch {
	case c.readable && c.datagrams:
		t.Queries = t.DatagramsSent
	case c.readable:
		t.Queries = frames(b[:n])
	}
	c.meter.count(t)
	return n, err
}

// frames counts the messages in one write to a stream, which holds whole ones
// (RFC 7766 §8).
func frames(b []byte) (count int) {
	for ; len(b) >= 2; count++ {
		b = b[min(len(b), 2+int(binary.BigEndian.Uint16(b))):]
	}
	return count
}
