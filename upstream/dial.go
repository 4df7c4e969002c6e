package upstream

import (
	"context"
	"crypto/tls"
	"errors"
	"net"
	"net/netip"
	"time"
)

const (
	attemptDelay = 250 * time.Millisecond // before the next address is tried (RFC 8305 §5)
	dialTimeout  = 5 * time.Second        // for a lookup and a handshake together
	keepAlive    = 25 * time.Second       // under the 30 s after which some NATs forget a flow
)

// A dialer is Options.Dial. Nil stands for the system's sockets.
type dialer func(ctx context.Context, network, address string) (net.Conn, error)

func (d dialer) dial(ctx context.Context, network string, addr netip.AddrPort) (net.Conn, error) {
	switch {
	case d != nil:
		return d(ctx, network, addr.String())
	case network == "udp":
		return net.DialUDP(network, nil, net.UDPAddrFromAddrPort(addr))
	}
	system := net.Dialer{KeepAlive: keepAlive} // package net sets TCP_NODELAY
	conn, err := system.DialTCP(ctx, network, netip.AddrPort{}, addr)
	if failure, ok := errors.AsType[*net.OpError](err); ok {
		failure.Source = nil // it would read ":0"
	}
	return conn, err
}

// race tries the addresses in order, starting the next when one fails or takes
// attemptDelay, and returns the first success (RFC 8305 §5). Later successes go
// to discard.
func race[T any](ctx context.Context, addrs []netip.AddrPort, try func(context.Context, netip.AddrPort) (T, error), discard func(T)) (T, error) {
	type result struct {
		value T
		err   error
	}
	results := make(chan result)
	running := 0
	ctx, cancel := context.WithCancel(ctx)
	defer func() {
		cancel()
		for range running {
			if r := <-results; r.err == nil {
				discard(r.value)
			}
		}
	}()
	var failure result
	for len(addrs) > 0 || running > 0 {
		var next <-chan time.Time
		if len(addrs) > 0 {
			addr := addrs[0]
			addrs, next = addrs[1:], time.After(attemptDelay)
			running++
			go func() {
				value, err := try(ctx, addr)
				results <- result{value, err}
			}()
		}
		select {
		case r := <-results:
			running--
			if r.err == nil {
				return r.value, nil
			}
			if !untrusted(failure.err) { // which says more than "network is unreachable"
				failure.err = r.err
			}
		case <-next:
		}
	}
	return failure.value, failure.err
}

func untrusted(err error) bool {
	_, unverified := errors.AsType[*tls.CertificateVerificationError](err)
	return unverified || errors.Is(err, errPin)
}
