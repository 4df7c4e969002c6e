package admin

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"io"
	"net"
	"net/http"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"mqproxy/proxy"
)

func dial(t *testing.T, s *Server) net.Conn {
	t.Helper()
	c, err := net.Dial("tcp", s.Addr().String())
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { c.Close() })
	return c
}

// roundTrip sends raw bytes, and has net/http read the response.
func roundTrip(t *testing.T, s *Server, raw string) (status int, header http.Header, body string) {
	t.Helper()
	c := dial(t, s)
	defer c.Close()
	if _, err := io.WriteString(c, raw); err != nil {
		t.Fatal(err)
	}
	reader := bufio.NewReader(c)
	response, err := http.ReadResponse(reader, &http.Request{Method: strings.Fields(raw)[0]})
	if err != nil {
		t.Fatalf("%.40q: %v", raw, err)
	}
	defer response.Body.Close()
	all, err := io.ReadAll(io.MultiReader(response.Body, reader))
	if err != nil {
		t.Fatal(err)
	}
	return response.StatusCode, response.Header, string(all)
}

func get(path, host string) string { return "GET " + path + " HTTP/1.1\r\nHost: " + host + "\r\n\r\n" }

func TestRequests(t *testing.T) {
	s := start(t, busyStatus)
	for _, c := range []struct {
		raw    string
		status int
		body   string
	}{
		{get("/healthz", "127.0.0.1:5380"), 200, "ok\n"},
		{get("/healthz?probe=1", "LocalHost."), 200, "ok\n"},
		{get("/metrics", "[::1]:5380"), 200, "mqproxy_hedges_total 96\n"},
		{get("/status.json", "192.0.2.1"), 200, `"exchanges_saved": 10000`},
		{"GET /healthz HTTP/1.0\n\n", 200, "ok\n"},
		{get("/../etc/passwd", "localhost"), 404, "/metrics"},
		{get("/status.json", "rebound.example"), 403, "Host"},
		{get("/status.json", "localhost.rebound.example"), 403, "Host"},
		{get("/status.json", "127.0.0.1.rebound.example:5380"), 403, "Host"},
		{get("http://rebound.example/status.json", "localhost"), 403, "Host"},
		{"POST /metrics HTTP/1.1\r\nHost: localhost\r\nContent-Length: 100000\r\n\r\n" + strings.Repeat("x", 100000), 405, "read-only"},
		{"GET /healthz HTTP/1.1\r\n\r\n", 400, "HTTP/1.1"},
		{"GET /healthz HTTP/1.1\r\nHost: localhost\r\nHost: rebound.example\r\n\r\n", 400, "HTTP/1.1"},
		{"GET /healthz HTTP/1.0\r\nHost : rebound.example\r\n\r\n", 400, "HTTP/1.1"},
		{"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n", 400, "HTTP/1.1"},
		{get("/healthz", "localhost\r\nCookie: "+strings.Repeat("x", maxHead)), 400, "HTTP/1.1"},
	} {
		status, header, body := roundTrip(t, s, c.raw)
		if status != c.status || !strings.Contains(body, c.body) {
			t.Errorf("%.70q: got %d %.80q, want %d with %q", c.raw, status, body, c.status, c.body)
		}
		if !strings.HasPrefix(header.Get("Content-Security-Policy"), "default-src 'none'") {
			t.Errorf("%.70q: no content security policy", c.raw)
		}
	}
}

func TestHeadHasNoBody(t *testing.T) {
	status, header, body := roundTrip(t, start(t, busyStatus), "HEAD /healthz HTTP/1.1\r\nHost: localhost\r\n\r\n")
	if status != 200 || header.Get("Content-Length") != "3" || body != "" {
		t.Errorf("got %d, %v, %q", status, header, body)
	}
}

func TestStalledClientsGiveWay(t *testing.T) {
	s := start(t, busyStatus)
	oldest := dial(t, s)
	for range 3 * maxConnections {
		dial(t, s)
	}
	if status, _, _ := roundTrip(t, s, get("/healthz", "localhost")); status != 200 {
		t.Errorf("status %d behind stalled clients", status)
	}
	s.mu.Lock()
	open := len(s.open)
	s.mu.Unlock()
	if open > maxConnections {
		t.Errorf("%d connections are open", open)
	}
	if _, err := oldest.Read(make([]byte, 1)); err == nil {
		t.Error("the oldest connection got a response")
	}
}

func TestSilentClientIsClosedInTime(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, began := new(Server), time.Now()
		ours, theirs := net.Pipe()
		defer theirs.Close()
		s.admit(ours)
		s.handle(ours)
		if took := time.Since(began); took != connectionLife || len(s.open) != 0 {
			t.Errorf("held for %s; %d connections remain", took, len(s.open))
		}
	})
}

func TestShutdownFinishesResponses(t *testing.T) {
	asked, release := make(chan struct{}), make(chan struct{})
	s := start(t, func() proxy.Status {
		close(asked)
		<-release
		return busyStatus()
	})
	idle, fetched := dial(t, s), make(chan error)
	go func() {
		_, err := Fetch(t.Context(), s.Addr().String())
		fetched <- err
	}()
	<-asked
	go func() {
		_, _ = idle.Read(make([]byte, 1)) // returns once Shutdown has begun
		close(release)
	}()
	if err := errors.Join(s.Shutdown(t.Context()), <-fetched); err != nil {
		t.Error(err)
	}
	if _, err := Fetch(t.Context(), s.Addr().String()); err == nil {
		t.Error("it still serves")
	}
}

func TestFetch(t *testing.T) {
	s := start(t, hostileStatus)
	report, err := Fetch(t.Context(), s.Addr().String())
	if err != nil || report.Version != "1.2.3" || report.Upstreams[1].LastError != hostile {
		t.Errorf("got %+v, %v", report, err)
	}
	if _, err := Listen(s.Addr().String(), busyStatus, "", nil); err == nil {
		t.Error("a taken port is no error")
	}
}

func TestFetchEndsWithItsContext(t *testing.T) {
	silent, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer silent.Close()
	ctx, cancel := context.WithTimeout(t.Context(), 20*time.Millisecond)
	defer cancel()
	if _, err := Fetch(ctx, silent.Addr().String()); err == nil {
		t.Error("a silent server gave a report")
	}
}

func TestForeignResponses(t *testing.T) {
	for raw, want := range map[string]string{
		"SSH-2.0-OpenSSH\r\n":                                  "not an HTTP",
		"HTTP/1.1 404 Not Found\r\n\r\n":                       "404 Not Found",
		"HTTP/1.1 200 OK\r\n\r\n{}":                            "no length",
		"HTTP/1.1 200 OK\r\nContent-Length: 999999999\r\n\r\n": "above",
		"HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\n{}":       "unexpected EOF",
		"HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\n{}":       "not mqproxy's",
	} {
		body, err := readResponse(strings.NewReader(raw))
		if err == nil {
			_, err = parseReport(body)
		}
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", raw, err, want)
		}
	}
}

// FuzzRequest holds the parser to net/http's view of the host.
func FuzzRequest(f *testing.F) {
	f.Add(get("/metrics?a=b", "localhost:80"))
	f.Add(get("http://a.example/", "[::1]"))
	f.Add("HEAD / HTTP/1.0\nHost: a\n b\n\n")
	f.Fuzz(func(t *testing.T, raw string) {
		ours, err := readRequest(strings.NewReader(raw))
		theirs, theirErr := http.ReadRequest(bufio.NewReader(strings.NewReader(raw)))
		if err != nil || theirErr != nil || ours.method == "CONNECT" {
			return
		}
		theirs.URL.Host = theirs.Host
		if ours.host != theirs.URL.Hostname() || ours.path != theirs.URL.Path || ours.method != theirs.Method {
			t.Errorf("read %+v, but net/http reads %s %s", ours, theirs.Method, theirs.URL)
		}
	})
}

// FuzzResponse follows whatever a server sends as far as the terminal.
func FuzzResponse(f *testing.F) {
	var seed bytes.Buffer
	body := `{"started":"2001-01-01T00:00:00Z","upstreams":[{"last_error":"\u001b","median_seconds":1,"latency":{"counts":[1]},"chain":{}}]}`
	_ = textResponse(statusOK, body).write(&seed, true)
	f.Add(seed.Bytes())
	f.Fuzz(func(t *testing.T, raw []byte) {
		body, _ := readResponse(bytes.NewReader(raw))
		if report, err := parseReport(body); err == nil && strings.ContainsAny(report.Text(), "\x1b\r\u202e") {
			t.Error("a control character reaches the terminal")
		}
	})
}
