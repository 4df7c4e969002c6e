//go:build linux

package main

import (
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"time"

	"mqproxy/internal/selfsign"
)

// startPair starts one mqproxy in front of Knot, and another that reaches it over a transport.
func (r *run) startPair(knot *process, scheme, mode string) (near *process, stop func()) {
	cert, _, err := selfsign.New(time.Now().Add(-time.Hour))
	check(err)
	save := func(kind string, der []byte) string {
		return r.file(string(pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der})))
	}
	certFile, keyFile := save("CERTIFICATE", cert.Certificate[0]), save("PRIVATE KEY", must(x509.MarshalPKCS8PrivateKey(cert.PrivateKey)))
	nearAddr, farAddr, between := freeAddr(), freeAddr(), fmt.Sprintf("%s://%s", scheme, freeAddr())
	var serve, trust string
	if scheme != "udp" && scheme != "tcp" {
		serve, trust = fmt.Sprintf("tls = {cert = %q, key = %q}", certFile, keyFile), fmt.Sprintf("ca = %q", certFile)
	}
	far := r.start(otherCore, farAddr, r.mqproxyCommand(
		fmt.Sprintf("listen = [%q, %q]\nupstream = [{address = %q}]\n%s", farAddr, between, knot.addr, serve)))
	defer func() {
		if near == nil {
			far.stop()
		}
	}()
	near = r.start(ownCore, nearAddr, r.mqproxyCommand(
		fmt.Sprintf("listen = [%q]\nbatch.mode = %q\n[[upstream]]\naddress = %q\n%s", nearAddr, mode, between, trust)))
	return near, func() { near.stop(); far.stop() }
}

func (r *run) pairs() table {
	t, knot := newTable(cpuColumn, failedColumn, cpuColumn+", mode off", failedColumn), r.startKnot()
	defer knot.stop()
	measure := func(scheme, mode string) []float64 {
		near, stop := r.startPair(knot, scheme, mode)
		defer stop()
		micros, failed := r.askNew(near)
		return []float64{micros, failed}
	}
	for range r.rounds {
		for _, scheme := range []string{"udp", "tcp", "tls", "quic", "https"} {
			t.add(scheme, append(measure(scheme, "predict"), measure(scheme, "off")...)...)
		}
	}
	return t
}

// idle counts how often the near proxy's threads wake in each minute after a query.
func (r *run) idle() table {
	const minutes = 6
	var columns []string
	for minute := range minutes {
		columns = append(columns, fmt.Sprint("minute ", minute+1))
	}
	t, knot := newTable(columns...), r.startKnot()
	defer knot.stop()
	schemes := []string{"udp", "tls", "quic"}
	proxies, counts := make([]*process, len(schemes)), make([][]float64, len(schemes))
	for i, scheme := range schemes {
		var stop func()
		proxies[i], stop = r.startPair(knot, scheme, "predict")
		defer stop()
	}
	for wait := 5 * time.Second; len(counts[0]) <= minutes; wait = time.Minute {
		r.sleep(wait)
		for i, p := range proxies {
			counts[i] = append(counts[i], p.wakeUps())
		}
	}
	for i, scheme := range schemes {
		for minute := range minutes {
			counts[i][minute] = counts[i][minute+1] - counts[i][minute]
		}
		t.add(scheme, counts[i]...)
	}
	return t
}

func (r *run) sleep(d time.Duration) {
	select {
	case <-time.After(d):
	case <-r.ctx.Done():
		check(r.ctx.Err())
	}
}
