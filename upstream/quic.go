package upstream

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"sync"
	"time"

	"github.com/miekg/dns"
	"github.com/quic-go/quic-go"

	"mqproxy/internal/wire"
)

const (
	quicPacketSize  = 1200 // the least that QUIC allows, which fits any tunnel (RFC 9000 §14)
	quicIdleTimeout = 3 * keepAlive
	finTimeout      = 5 * time.Second // from a reply to the end of its stream (RFC 9250 §4.2)

	edeTooEarly = 26 // RFC 9250 §8.3
)

var (
	errProtocol = errors.New("DoQ protocol error")
	errTooEarly = errors.New("the query cannot go in 0-RTT data")
)

// A quicConnection gives each query a stream (RFC 9250). It has its own socket,
// since a NAT may have forgotten the flow of the connection before it.
type quicConnection struct {
	conn      *quic.Conn
	transport *quic.Transport
	socket    *packetConn
}

func quicConnector(d dialer, config *tls.Config) connector {
	settings := &quic.Config{
		HandshakeIdleTimeout:    dialTimeout,
		MaxIdleTimeout:          quicIdleTimeout,
		KeepAlivePeriod:         keepAlive,
		InitialPacketSize:       quicPacketSize,
		DisablePathMTUDiscovery: true, // queries are small
		MaxIncomingStreams:      -1,   // RFC 9250 §4.3.3
		MaxIncomingUniStreams:   -1,
		TokenStore:              quic.NewLRUTokenStore(1, 4),
	}
	return func(ctx context.Context, addr netip.AddrPort) (connection, error) {
		socket, err := d.dial(ctx, "udp", addr)
		if err != nil {
			return nil, err
		}
		q := &quicConnection{socket: &packetConn{Conn: socket, peer: net.UDPAddrFromAddrPort(addr)}}
		q.transport = &quic.Transport{Conn: q.socket}
		if q.conn, err = q.transport.DialEarly(ctx, q.socket.peer, config, settings); err != nil {
			q.release()
			return nil, fmt.Errorf("QUIC handshake: %w", err)
		}
		return q, nil
	}
}

func (q *quicConnection) serve(l *link) {
	defer context.AfterFunc(q.conn.Context(), func() { l.end(context.Cause(q.conn.Context())) })()
	l.serveEach(q.exchange)
}

func (q *quicConnection) exchange(l *link, r *request) {
	err := q.ask(l, r, !q.established())
	if errors.Is(err, errTooEarly) || errors.Is(err, quic.Err0RTTRejected) {
		if _, err = q.conn.NextConnection(r.ctx); err == nil {
			err = q.ask(l, r, false)
		}
	}
	reset, wasReset := errors.AsType[*quic.StreamError](err)
	switch {
	case errors.Is(err, errProtocol):
		q.abort(l, err)
	case err == nil, r.ctx.Err() != nil:
	case wasReset:
		l.refuse(r, fmt.Errorf("the server reset the stream with %s", doqErrorName(reset.ErrorCode)))
	default:
		l.end(err)
	}
}

// open returns a stream for r, for 0-RTT data if early is set.
func (q *quicConnection) open(r *request, early bool) (*quic.Stream, error) {
	if !early {
		return q.conn.OpenStreamSync(r.ctx)
	}
	// In quic-go, opening a stream is a data race with the end of the handshake.
	// Once the server is heard that end is near, so waiting for it costs little.
	q.socket.mu.Lock()
	defer q.socket.mu.Unlock()
	replayable := len(r.msg) >= wire.HeaderSize && opcode(r.msg) == dns.OpcodeQuery // RFC 9250 §4.5
	if replayable && !q.socket.heard {
		if stream, err := q.conn.OpenStream(); err == nil {
			return stream, nil
		}
	}
	return nil, errTooEarly
}

// ask sends r on a new stream and hands the reply to l.
func (q *quicConnection) ask(l *link, r *request, early bool) error {
	stream, err := q.open(r, early)
	if err != nil {
		return err
	}
	keep := context.AfterFunc(r.ctx, func() { // RFC 9250 §4.3.1
		stream.CancelRead(wire.DoQRequestCancelled)
		stream.CancelWrite(wire.DoQRequestCancelled)
	})
	defer keep()
	// Write only buffers a small query, so the FIN mostly joins it in one packet.
	// Whatever makes it fail shows in the read too.
	_, _ = stream.Write(wire.AppendFrame(make([]byte, 0, 2+len(r.msg)), r.msg))
	stream.Close()

	reply, err := wire.ReadFrame(stream, nil, wire.MaxSize)
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		return fmt.Errorf("%w: the stream ends before a whole reply", errProtocol)
	} else if err != nil {
		return err
	}
	if !keep() {
		return r.ctx.Err()
	}
	var m wire.Message
	if err := checkQUICReply(reply, &m, early); err != nil {
		stream.CancelRead(wire.DoQRequestCancelled)
		return err
	}
	l.receive(r, reply, &m)
	return awaitFIN(stream)
}

// checkQUICReply applies RFC 9250 §4.3.3 and §4.5, with m as scratch space.
func checkQUICReply(reply []byte, m *wire.Message, early bool) error {
	_ = m.Unpack(reply) // other faults are for the receiver to judge
	if m.ID != 0 {
		return fmt.Errorf("%w: a reply's ID is not 0", errProtocol)
	}
	if _, count := m.EDNS.Options.Find(wire.OptionKeepalive); count > 0 {
		return fmt.Errorf("%w: a reply has the edns-tcp-keepalive option", errProtocol)
	}
	if code, _, _ := m.EDNS.Options.ExtendedError(); early && m.Rcode == dns.RcodeRefused && code == edeTooEarly {
		return errTooEarly
	}
	return nil
}

func awaitFIN(stream *quic.Stream) error {
	_ = stream.SetReadDeadline(time.Now().Add(finTimeout))
	n, err := stream.Read(make([]byte, 1))
	if timeout, ok := errors.AsType[net.Error](err); n > 0 || ok && timeout.Timeout() {
		return fmt.Errorf("%w: the stream does not end after the reply", errProtocol)
	}
	return nil
}

// abort closes the connection after a protocol error (RFC 9250 §4.3.3).
func (q *quicConnection) abort(l *link, err error) {
	_ = q.conn.CloseWithError(wire.DoQProtocolError, err.Error())
	l.end(err)
}

func doqErrorName(code quic.StreamErrorCode) string {
	switch code {
	case wire.DoQInternalError:
		return "DOQ_INTERNAL_ERROR"
	case wire.DoQProtocolError:
		return "DOQ_PROTOCOL_ERROR"
	case wire.DoQExcessiveLoad:
		return "DOQ_EXCESSIVE_LOAD"
	}
	return fmt.Sprintf("DOQ_UNSPECIFIED_ERROR (%#x)", uint64(code)) // RFC 9250 §4.3.4
}

func (q *quicConnection) established() bool {
	select {
	case <-q.conn.HandshakeComplete():
		return true
	default:
		return false
	}
}

// signsOfLife counts authenticated packets, so an acknowledgement tells a slow
// resolver from a dead path.
func (q *quicConnection) signsOfLife() uint64 { return q.conn.ConnectionStats().PacketsReceived }

func (q *quicConnection) close() {
	defer time.AfterFunc(goodbyeTimeout, func() { q.socket.Close() }).Stop()
	_ = q.conn.CloseWithError(wire.DoQNoError, "")
	q.release()
}

func (q *quicConnection) release() {
	q.socket.Close()
	q.transport.Close()
}

// packetConn presents a connected socket to quic-go. Being connected, it reports
// ICMP errors, so a server that is down fails at once.
type packetConn struct {
	net.Conn
	peer net.Addr

	mu    sync.Mutex
	heard bool
}

func (p *packetConn) ReadFrom(b []byte) (int, net.Addr, error) {
	n, err := p.Read(b)
	p.mu.Lock()
	defer p.mu.Unlock()
	p.heard = true
	return n, p.peer, err
}

func (p *packetConn) WriteTo(b []byte, _ net.Addr) (int, error) { return p.Write(b) }

// SetReadBuffer and SetWriteBuffer keep the system's sizes, which suit DNS.
// Without these methods quic-go complains on stderr.
func (*packetConn) SetReadBuffer(int) error  { return nil }
func (*packetConn) SetWriteBuffer(int) error { return nil }
