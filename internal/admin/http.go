package admin

import (
	"bufio"
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"net/textproto"
	"net/url"
	"strconv"
	"strings"
	"time"
)

// This file is as much of HTTP/1.1 (RFC 9112) as one GET on one connection
// needs. Package net/http would add a megabyte to the small build.

const (
	// maxHead bounds a start line with its fields. Browsers send localhost the
	// cookies of every other service there.
	maxHead = 32 << 10
	// maxBody bounds the response that Fetch reads, with room for the most domains
	// that a config can route.
	maxBody = 16 << 20

	plainText = "text/plain; charset=utf-8"
	// noContent is the content security policy of all but the page.
	noContent = "default-src 'none'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
)

// The statuses, as a status line has them.
const (
	statusOK         = "200 OK"
	statusBadRequest = "400 Bad Request"
	statusForbidden  = "403 Forbidden"
	statusNotFound   = "404 Not Found"
	statusBadMethod  = "405 Method Not Allowed"
	statusFailed     = "500 Internal Server Error"
)

var errNotHTTP = errors.New("not an HTTP/1.1 message")

type request struct {
	method, path string
	host         string // without port or brackets; "" only in HTTP/1.0
}

type response struct {
	status      string
	contentType string
	policy      string // "" is noContent
	body        []byte
}

func textResponse(status, text string) response {
	return response{status: status, contentType: plainText, body: []byte(text + "\n")}
}

// readHead reads the three parts of a start line and the fields after it. rest
// continues with the body.
func readHead(r io.Reader) (start []string, fields textproto.MIMEHeader, rest io.Reader, err error) {
	buffered := bufio.NewReader(io.LimitReader(r, maxHead))
	head := textproto.NewReader(buffered)
	line, err := head.ReadLine()
	if err != nil {
		return nil, nil, nil, err
	}
	if start = strings.SplitN(line, " ", 3); len(start) != 3 {
		return nil, nil, nil, errNotHTTP
	}
	if fields, err = head.ReadMIMEHeader(); err != nil {
		return nil, nil, nil, errNotHTTP
	}
	for name := range fields {
		if strings.Contains(name, " ") { // RFC 9112 §5.1
			return nil, nil, nil, errNotHTTP
		}
	}
	return start, fields, io.MultiReader(buffered, r), nil
}

func readRequest(r io.Reader) (request, error) {
	start, fields, _, err := readHead(r)
	if err != nil {
		return request{}, err
	}
	target, err := url.ParseRequestURI(start[1])
	old, hosts := start[2] == "HTTP/1.0", fields.Values("Host")
	if err != nil || !old && start[2] != "HTTP/1.1" || len(hosts) > 1 {
		return request{}, errNotHTTP
	}
	// The host in an absolute target overrides the field (RFC 9112 §3.2.2).
	target.Host = cmp.Or(target.Host, fields.Get("Host"))
	if target.Hostname() == "" && !old {
		return request{}, errNotHTTP
	}
	return request{method: start[0], path: target.Path, host: target.Hostname()}, nil
}

func (r response) write(w io.Writer, withBody bool) error {
	out := new(bytes.Buffer)
	fmt.Fprintf(out, "HTTP/1.1 %s\r\n", r.status)
	for _, field := range [...][2]string{
		{"Date", time.Now().UTC().Format("Mon, 02 Jan 2006 15:04:05 GMT")},
		{"Content-Type", r.contentType},
		{"Content-Length", strconv.Itoa(len(r.body))},
		{"Content-Security-Policy", cmp.Or(r.policy, noContent)},
		{"Cross-Origin-Resource-Policy", "same-origin"},
		{"X-Content-Type-Options", "nosniff"},
		{"Cache-Control", "no-store"},
		{"Allow", "GET, HEAD"},
		{"Connection", "close"},
	} {
		fmt.Fprintf(out, "%s: %s\r\n", field[0], field[1])
	}
	out.WriteString("\r\n")
	if withBody {
		out.Write(r.body)
	}
	_, err := out.WriteTo(w)
	return err
}

// readResponse returns the body of a successful response that states its length.
func readResponse(r io.Reader) ([]byte, error) {
	start, fields, rest, err := readHead(r)
	switch {
	case err != nil:
		return nil, err
	case !strings.HasPrefix(start[0], "HTTP/1."):
		return nil, errNotHTTP
	case start[1] != "200":
		return nil, fmt.Errorf("the server answered %.60q", start[1]+" "+start[2])
	}
	size, err := strconv.ParseUint(fields.Get("Content-Length"), 10, 32)
	if err != nil || size > maxBody {
		return nil, fmt.Errorf("the response has no length, or one above %d bytes", maxBody)
	}
	body := make([]byte, size)
	_, err = io.ReadFull(rest, body)
	return body, err
}
