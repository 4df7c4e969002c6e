package upstream

import (
	"net"

	"mqproxy/internal/wire"
)

// readSize is above any sensible EDNS buffer size (RFC 6891 §6.2.5). A datagram
// that fills the buffer counts as truncated.
const readSize = 4096

// An inbox is the memory that reading a reply takes.
type inbox struct {
	buf     []byte
	message wire.Message
}

func newInbox() any { return &inbox{buf: make([]byte, readSize)} }

// A path is the open connection of a socket.
//
// A write to a real UDP socket does not block, as socketQueries datagrams fit
// its buffer. A connection from Options.Dial might, so a goroutine writes to it.
type path struct {
	conn   net.Conn
	outbox chan []byte // nil for a real socket
	closed chan struct{}
}

func newPath(s *socket, conn net.Conn) *path {
	p := &path{conn: conn}
	if _, direct := conn.(*net.UDPConn); direct {
		return p
	}
	p.outbox, p.closed = make(chan []byte, socketQueries), make(chan struct{})
	s.u.goroutines.Go(func() {
		for {
			select {
			case msg := <-p.outbox:
				s.write(msg)
			case <-p.closed:
				return
			}
		}
	})
	return p
}

func (p *path) close() {
	if p.closed != nil {
		close(p.closed)
	}
	p.conn.Close()
}

// A datagram is a query that is ready to leave. The zero value is none.
type datagram struct {
	socket *socket
	msg    []byte
}

// send runs without the lock.
func (d datagram) send() {
	switch {
	case d.socket == nil:
	case d.socket.path.outbox != nil:
		d.socket.path.outbox <- d.msg
	default:
		d.socket.write(d.msg)
	}
}

func (s *socket) write(msg []byte) {
	if _, err := s.path.conn.Write(msg); err != nil {
		s.broke(s.addr, err)
	}
}

// read passes datagrams to receive until conn fails or is closed.
func (s *socket) read(conn net.Conn) error {
	in := s.u.inboxes.Get().(*inbox)
	defer s.u.inboxes.Put(in)
	for {
		n, err := conn.Read(in.buf)
		if n == readSize { // Windows reports an error as well
			in.buf[2] |= byte(wire.TC >> 8)
		} else if err != nil {
			return err
		}
		s.receive(in.buf[:n], &in.message)
	}
}
