package upstream

import (
	"bufio"
	"context"
	"crypto/tls"
	"net"
	"net/netip"

	"mqproxy/internal/wire"
)

// maxWrite is the size at which coalesced queries are written: one TLS record.
const maxWrite = 16 << 10

// A tcpConnection pipelines queries over TCP (RFC 7766 §6.2.1) or TLS (RFC 7858).
type tcpConnection struct{ conn net.Conn }

// tcpConnector uses TLS unless config is nil.
func tcpConnector(d dialer, config *tls.Config) connector {
	return func(ctx context.Context, addr netip.AddrPort) (connection, error) {
		conn, err := d.dial(ctx, "tcp", addr)
		if err == nil && config != nil {
			conn, err = handshake(ctx, conn, config)
		}
		if err != nil {
			return nil, err
		}
		return tcpConnection{conn}, nil
	}
}

func (t tcpConnection) serve(l *link) {
	l.s.u.goroutines.Go(func() { t.write(l) })
	var (
		reader = bufio.NewReader(t.conn)
		buf    = make([]byte, readSize)
		m      wire.Message
	)
	for {
		reply, err := wire.ReadFrame(reader, buf, wire.MaxSize)
		if err != nil {
			l.end(err)
			return
		}
		l.receive(nil, reply, &m)
	}
}

func (t tcpConnection) write(l *link) {
	var buf []byte
	for batch, ok := l.next(nil); ok; batch, ok = l.next(batch) {
		for i, r := range batch {
			if buf = wire.AppendFrame(buf, r.msg); len(buf) < maxWrite && i < len(batch)-1 {
				continue
			}
			if _, err := t.conn.Write(buf); err != nil {
				// The reader may yet find replies, or the alert that gives the cause.
				l.endSoon(err)
				return
			}
			buf = buf[:0]
		}
	}
}

// signsOfLife counts only the handshake: all else that the peer sends is a reply.
func (tcpConnection) signsOfLife() uint64 { return 1 }

func (t tcpConnection) close() { hangUp(t.conn) }
