package upstream_test

import (
	"context"
	"fmt"
	"log"
	"net"

	"github.com/miekg/dns"

	"mqproxy/upstream"
)

func ExampleUpstream_Exchange() {
	address, stop := startResolver()
	defer stop()

	u, err := upstream.New(upstream.Options{Address: address}) // or "tls://192.0.2.53", say
	if err != nil {
		log.Fatal(err)
	}
	defer u.Close()

	query, err := new(dns.Msg).SetQuestion("www.example.", dns.TypeA).SetEdns0(1232, false).Pack()
	if err != nil {
		log.Fatal(err)
	}
	packed, err := u.Exchange(context.Background(), query)
	if err != nil {
		log.Fatal(err)
	}
	var reply dns.Msg
	if err := reply.Unpack(packed); err != nil {
		log.Fatal(err)
	}
	fmt.Println(reply.Answer[0].(*dns.A).A)
	// Output: 192.0.2.1
}

// startResolver serves one address for every name, on loopback.
func startResolver() (address string, stop func()) {
	conn, err := net.ListenPacket("udp", "127.0.0.1:0")
	if err != nil {
		log.Fatal(err)
	}
	handler := dns.HandlerFunc(func(w dns.ResponseWriter, query *dns.Msg) {
		reply := new(dns.Msg).SetReply(query)
		header := dns.RR_Header{Name: query.Question[0].Name, Rrtype: dns.TypeA, Class: dns.ClassINET, Ttl: 60}
		reply.Answer = []dns.RR{&dns.A{Hdr: header, A: net.IPv4(192, 0, 2, 1)}}
		_ = w.WriteMsg(reply)
	})
	go func() { _ = dns.ActivateAndServe(nil, conn, handler) }()
	return conn.LocalAddr().String(), func() { conn.Close() }
}
