package proxy_test

import (
	"context"
	"fmt"
	"log"
	"net/netip"
	"os"

	"github.com/miekg/dns"

	"mqproxy/proxy"
	"mqproxy/upstream"
)

func Example() {
	options := proxy.DefaultOptions()
	options.ResolvConf = os.DevNull
	options.Upstreams = []proxy.Upstream{{Options: upstream.Options{Address: "tls://127.0.0.1"}}}
	p, err := proxy.New(options)
	if err != nil {
		log.Fatal(err)
	}
	ctx := context.Background()
	defer func() { _ = p.Shutdown(ctx) }()

	// This name is answered without the upstream.
	query, _ := new(dns.Msg).SetQuestion("app.localhost.", dns.TypeA).Pack()
	packed, err := p.Exchange(ctx, query, proxy.Client{Addr: netip.IPv6Loopback()})
	var reply dns.Msg
	if err == nil && reply.Unpack(packed) == nil {
		fmt.Println(reply.Answer[0].(*dns.A).A)
	}
	// Output: 127.0.0.1
}
