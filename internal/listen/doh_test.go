//go:build !small

package listen

import (
	"bytes"
	"encoding/base64"
	"errors"
	"io"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"mqproxy/internal/address"
	"mqproxy/internal/wire"
)

func (r *rig) httpClient(major int) *http.Client {
	transport := &http.Transport{TLSClientConfig: r.tls.Clone(), Protocols: new(http.Protocols)}
	transport.Protocols.SetHTTP1(major == 1)
	transport.Protocols.SetHTTP2(major == 2)
	r.t.Cleanup(transport.CloseIdleConnections)
	return &http.Client{Transport: transport, Timeout: patience}
}

func (r *rig) dohClient(a address.Address) client {
	c := r.httpClient(2)
	return func(query []byte) ([]byte, error) {
		response, err := c.Post(a.String(), dnsMessage, bytes.NewReader(query))
		if err != nil {
			return nil, err
		}
		defer response.Body.Close()
		if response.StatusCode != http.StatusOK {
			return nil, errors.New(response.Status)
		}
		return io.ReadAll(response.Body)
	}
}

func dohGet(query []byte) string { return "?dns=" + base64.RawURLEncoding.EncodeToString(query) }

func TestDoHRequests(t *testing.T) {
	r := newRig(t)
	url := r.open("https://127.0.0.1:0/custom").Address().String()
	q, long := query(hit, "example"), make([]byte, maxQuerySize+1)
	for _, major := range []int{1, 2} {
		client := r.httpClient(major)
		for _, c := range []struct {
			method, suffix, contentType string
			body                        []byte
			want                        int
		}{
			{"GET", dohGet(q), "", nil, 200},
			{"POST", "", dnsMessage, q, 200},
			{"POST", "", "Application/DNS-Message; a=b", q, 200},
			{"GET", "", "", nil, 400},
			{"GET", dohGet(q) + "!", "", nil, 400},
			{"POST", "", dnsMessage, q[:11], 400},
			{"POST", "", dnsMessage, answer(nil, q), 400},
			{"GET", "/other" + dohGet(q), "", nil, 404},
			{"PUT", "", dnsMessage, q, 405},
			{"POST", "", dnsMessage, long, 413},
			{"GET", dohGet(long), "", nil, 414},
			{"POST", "", "text/plain", q, 415},
			{"POST", "", dnsMessage, query(silent, "example"), 503},
		} {
			request := must(http.NewRequest(c.method, url+c.suffix, bytes.NewReader(c.body)))
			request.Header.Set("Content-Type", c.contentType)
			response, err := client.Do(request)
			if err != nil {
				t.Fatal(err)
			}
			body, header := must(io.ReadAll(response.Body)), response.Header
			response.Body.Close()
			if response.StatusCode != c.want || response.ProtoMajor != major {
				t.Errorf("HTTP/%d %s %.40q: %s %s, want %d", major, c.method, c.suffix, response.Proto, response.Status, c.want)
			}
			if c.want == 200 && (!bytes.Equal(body, answer(nil, q)) || header.Get("Content-Type") != dnsMessage || header.Get("Cache-Control") != "max-age=0") {
				t.Errorf("HTTP/%d %s: body %x, header %v", major, c.method, body, header)
			}
		}
	}
}

func TestDoHBoundsHeaders(t *testing.T) {
	r := newRig(t)
	conn := r.dialStream(r.listen(address.HTTPS))
	must(io.WriteString(conn, "GET / HTTP/1.1\r\nHost: a\r\nX: "+strings.Repeat("x", 2*maxHeaderBytes)+"\r\n\r\n"))
	if status, _ := readDatagram(conn); !bytes.HasPrefix(status, []byte("HTTP/1.1 431")) {
		t.Errorf("response %q", status)
	}
}

func TestDoHClosesTheSlowestReader(t *testing.T) {
	r := newRig(t)
	r.table.maxHeld, r.timeouts.write = 3*wire.MaxSize, time.Hour
	url, client := r.listen(address.HTTPS).String()+dohGet(query(huge, "example")), r.httpClient(2)
	client.Transport.(*http.Transport).HTTP2 = &http.HTTP2Config{MaxReceiveBufferPerStream: 100}
	var unread []io.Reader
	for range 3 {
		if response, err := client.Get(url); err == nil {
			defer response.Body.Close()
			unread = append(unread, response.Body)
		}
	}
	r.awaitConns(len(unread) - 2) // the third request fails, or is repeated on a new connection
	if _, err := io.ReadAll(unread[0]); err == nil {
		t.Error("the first response is whole")
	}
}

func TestDoHClosesIdleConnections(t *testing.T) {
	for _, version := range []int{1, 2} {
		r := newRig(t)
		r.timeouts.idle = time.Second
		response, err := r.httpClient(version).Get(r.listen(address.HTTPS).String() + dohGet(query(hit, "example")))
		if err != nil {
			t.Fatal(err)
		}
		must(io.ReadAll(response.Body))
		response.Body.Close()
		r.awaitConns(0)
	}
}

func TestFreshness(t *testing.T) {
	records := func(texts ...string) (rrs []dns.RR) {
		for _, text := range texts {
			rrs = append(rrs, must(dns.NewRR(text)))
		}
		return rrs
	}
	for want, m := range map[uint32]*dns.Msg{
		30: {Answer: records("a. 600 CNAME b.", "b. 30 A 192.0.2.1", "b. 300 A 192.0.2.2")},
		20: {Answer: records("a. 600 MX 1 b."), Extra: records("b. 20 A 192.0.2.1")},
		5:  {MsgHdr: dns.MsgHdr{Rcode: dns.RcodeNameError}, Ns: records(". 60 SOA a. b. 1 2 3 4 5")},
		2:  {Ns: records(". 2 SOA a. b. 1 2 3 4 3600")},
		0:  {MsgHdr: dns.MsgHdr{Rcode: dns.RcodeServerFailure}, Answer: records("a. 600 CNAME b.")},
	} {
		if got := freshness(must(m.SetEdns0(1232, false).Pack())); got != want {
			t.Errorf("%d seconds, want %d, for\n%v", got, want, m)
		}
	}
}
