//go:build !small

package upstream

import (
	"context"
	"crypto/tls"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"

	"mqproxy/internal/wire"
)

const hasHTTPS = true

func (s *server) serveHTTPS(listener net.Listener, config *tls.Config) {
	type key struct{}
	web := &http.Server{
		TLSConfig: config,
		ErrorLog:  log.New(io.Discard, "", 0),
		ConnContext: func(ctx context.Context, conn net.Conn) context.Context {
			hangUp := func() { conn.(*tls.Conn).NetConn().Close() }
			return context.WithValue(ctx, key{}, seen{network: "https", conn: int(s.conns.Add(1)), hangUp: hangUp})
		},
		Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			replies := make(chan []byte, 1)
			q := r.Context().Value(key{}).(seen)
			q.raw, _ = io.ReadAll(r.Body)
			q.resumed, q.send = r.TLS.DidResume, func(msg []byte) { replies <- msg }
			s.note(&q)(&q)
			select {
			case reply := <-replies:
				w.Header().Set("Content-Type", dnsMessage)
				_, _ = w.Write(reply)
			case <-r.Context().Done():
			}
		}),
	}
	s.closeAtEnd(web)
	s.running.Go(func() { _ = web.ServeTLS(listener, "", "") })
}

// website returns an Upstream for a web server that need not speak DoH.
func website(t *testing.T, http2 bool, handler http.HandlerFunc) *Upstream {
	web := httptest.NewUnstartedServer(handler)
	web.EnableHTTP2, web.Config.ErrorLog = http2, log.New(io.Discard, "", 0)
	web.StartTLS()
	t.Cleanup(web.Close)
	trust := &tls.Config{RootCAs: web.Client().Transport.(*http.Transport).TLSClientConfig.RootCAs, ServerName: "example.com"}
	u := must(New(Options{Address: web.URL + "/custom{?dns}", TLS: trust}))
	t.Cleanup(func() { u.Close() })
	return patient(u)
}

func reflectDoH(w http.ResponseWriter, r *http.Request) {
	msg, _ := io.ReadAll(r.Body)
	msg[2] |= byte(wire.QR >> 8)
	w.Header().Set("Content-Type", "Application/DNS-Message; x=y")
	_, _ = w.Write(msg)
}

func TestTheDoHRequest(t *testing.T) {
	ask(t, website(t, true, func(w http.ResponseWriter, r *http.Request) {
		equal(t, "request", r.Method+" "+r.RequestURI+" "+r.Proto, "POST /custom HTTP/2.0")
		equal(t, "host", strings.HasPrefix(r.Host, "example.com:"), true)
		equal(t, "content type", r.Header.Get("Content-Type"), dnsMessage)
		equal(t, "accept", r.Header.Get("Accept"), dnsMessage)
		equal(t, "user agent", r.UserAgent(), "")
		reflectDoH(w, r)
	}))
}

func TestABadDoHResponseFailsOnlyItsCall(t *testing.T) {
	for want, handler := range map[string]http.HandlerFunc{
		"status 404":   http.NotFound,
		"status 307":   func(w http.ResponseWriter, r *http.Request) { http.Redirect(w, r, "/", http.StatusTemporaryRedirect) },
		"text/html":    func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, "<html>") },
		"stream error": func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) },
		"match":        func(w http.ResponseWriter, _ *http.Request) { w.Header().Set("Content-Type", dnsMessage) },
		"longer": func(w http.ResponseWriter, r *http.Request) {
			reflectDoH(w, r)
			for r.Context().Err() == nil {
				_, _ = w.Write(make([]byte, 4096))
			}
		},
	} {
		var first atomic.Value
		u := website(t, true, func(w http.ResponseWriter, r *http.Request) {
			if first.CompareAndSwap(nil, r.RemoteAddr) {
				handler(w, r)
				return
			}
			equal[any](t, "connection", r.RemoteAddr, first.Load())
			reflectDoH(w, r)
		})
		send(t, u, query("a.example")).fails(want)
		ask(t, u)
	}
}

func TestDoHNeedsHTTP2(t *testing.T) {
	send(t, website(t, false, reflectDoH), query("a.example")).fails("HTTP/2")
}
