// Package admin is the view into a running proxy: a read-only HTTP server with
// the status page, /status.json, /metrics and /healthz, the client that fetches
// that status for a terminal, and the query log.
package admin

import (
	"context"
	"encoding/json"
	"errors"
	"io"
	"log/slog"
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"time"

	"mqproxy/proxy"
)

const (
	// maxConnections keeps descriptors for DNS. One more closes the oldest, so
	// that stalled clients cannot lock out a health check.
	maxConnections = 16
	// connectionLife is the time for a request and its response together.
	connectionLife = 10 * time.Second
	// acceptPause is the wait after a failed accept, as when descriptors run out.
	acceptPause = 100 * time.Millisecond
)

// A Server serves a proxy's status over HTTP.
type Server struct {
	listener net.Listener
	name     string // the host that it was told to listen on
	status   func() proxy.Status
	version  string
	logger   *slog.Logger
	running  sync.WaitGroup

	mu      sync.Mutex
	open    []net.Conn // oldest first
	closing bool
}

// Listen serves on a TCP address until Shutdown. status is called concurrently,
// once for each request. A nil logger discards.
func Listen(addr string, status func() proxy.Status, version string, logger *slog.Logger) (*Server, error) {
	listener, err := net.Listen("tcp", addr)
	if err != nil {
		return nil, err
	}
	return serve(listener, addr, status, version, logger), nil
}

func serve(listener net.Listener, addr string, status func() proxy.Status, version string, logger *slog.Logger) *Server {
	name, _, _ := net.SplitHostPort(addr)
	s := &Server{listener: listener, name: name, status: status, version: version, logger: orDiscard(logger)}
	s.running.Go(s.accept)
	return s
}

func orDiscard(logger *slog.Logger) *slog.Logger {
	if logger == nil {
		return slog.New(slog.DiscardHandler)
	}
	return logger
}

// Addr returns the address that s listens on, with its real port.
func (s *Server) Addr() net.Addr { return s.listener.Addr() }

// Shutdown stops taking requests, lets the responses under way finish until ctx
// ends, and waits for the server's goroutines.
func (s *Server) Shutdown(ctx context.Context) error {
	s.listener.Close()
	s.closeAll(func(c net.Conn) error { return c.SetReadDeadline(time.Now()) })
	stop := context.AfterFunc(ctx, func() { s.closeAll(net.Conn.Close) })
	s.running.Wait()
	if !stop() {
		return ctx.Err()
	}
	return nil
}

func (s *Server) closeAll(how func(net.Conn) error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.closing = true
	for _, c := range s.open {
		_ = how(c)
	}
}

func (s *Server) accept() {
	for failing := false; ; {
		c, err := s.listener.Accept()
		switch {
		case errors.Is(err, net.ErrClosed):
			return
		case err != nil:
			if !failing {
				s.logger.Warn("the admin server cannot accept connections", "error", err)
			}
			time.Sleep(acceptPause)
		case s.admit(c):
			s.running.Go(func() { s.handle(c) })
		default:
			c.Close()
		}
		failing = err != nil
	}
}

func (s *Server) admit(c net.Conn) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closing || c.SetDeadline(time.Now().Add(connectionLife)) != nil {
		return false
	}
	if len(s.open) == maxConnections {
		s.open[0].Close()
		s.open = slices.Delete(s.open, 0, 1)
	}
	s.open = append(s.open, c)
	return true
}

func (s *Server) release(c net.Conn) {
	c.Close()
	s.mu.Lock()
	defer s.mu.Unlock()
	s.open = slices.DeleteFunc(s.open, func(other net.Conn) bool { return other == c })
}

func (s *Server) handle(c net.Conn) {
	defer s.release(c)
	switch r, err := readRequest(c); {
	case err == nil:
		_ = s.route(r).write(c, r.method != "HEAD")
	case errors.Is(err, errNotHTTP):
		_ = textResponse(statusBadRequest, "This is mqproxy's admin port. It speaks plain HTTP/1.1.").write(c, true)
	default:
		return
	}
	// Closing with input unread would reset the connection, and the client
	// could lose the response (RFC 9112 §9.6).
	if tcp, ok := c.(*net.TCPConn); ok && tcp.CloseWrite() == nil {
		_, _ = io.CopyN(io.Discard, c, maxBody)
	}
}

func (s *Server) route(r request) response {
	switch {
	case !s.isOwn(r.host):
		return textResponse(statusForbidden, "The Host header names another site. Use an IP address or localhost.")
	case r.method != "GET" && r.method != "HEAD":
		return textResponse(statusBadMethod, "This server is read-only. Use GET.")
	}
	switch r.path {
	case "/":
		return page(s.report())
	case statusPath:
		body, err := json.MarshalIndent(s.report(), "", "  ")
		if err != nil {
			return textResponse(statusFailed, err.Error())
		}
		return response{status: statusOK, contentType: "application/json", body: append(body, '\n')}
	case "/metrics":
		return response{status: statusOK, contentType: metricsType, body: metrics(s.report())}
	case "/healthz":
		// Dead upstreams are no reason for a restart, which would empty the
		// cache. A proxy that is stuck does not get past this call.
		s.status()
		return textResponse(statusOK, "ok")
	}
	return textResponse(statusNotFound, "Not found. Try /, /status.json, /metrics or /healthz.")
}

// isOwn rules out DNS rebinding, in which a web page reads this server under a
// name that the page's owner controls.
func (s *Server) isOwn(host string) bool {
	_, err := netip.ParseAddr(host)
	host = strings.TrimSuffix(host, ".")
	return err == nil || host == "" || strings.EqualFold(host, "localhost") || strings.EqualFold(host, s.name)
}

func (s *Server) report() Report {
	return Report{Version: s.version, Time: time.Now(), Status: s.status()}
}
