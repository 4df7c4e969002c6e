//go:build small

package upstream

import (
	"crypto/tls"
	"net"
	"strings"
	"testing"
)

const hasHTTPS = false

func (s *server) serveHTTPS(net.Listener, *tls.Config) { s.t.Fatal("the small build has no DoH") }

func TestTheSmallBuildRefusesHTTPS(t *testing.T) {
	if _, err := New(Options{Address: "https://192.0.2.1"}); err == nil || !strings.Contains(err.Error(), "small build") {
		t.Errorf("got %v", err)
	}
}
