package testenv

import (
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"os"
	"path/filepath"
	"testing"
	"time"

	"mqproxy/internal/selfsign"
)

// A Certificate is a self-signed one for selfsign.Name and the loopback
// addresses, in each form that a test may need.
type Certificate struct {
	tls.Certificate
	Roots             *x509.CertPool
	Pin               [32]byte
	CertFile, KeyFile string
}

// NewCertificate returns a certificate that is valid now.
func NewCertificate(t testing.TB) Certificate {
	t.Helper()
	cert, roots, err := selfsign.New(time.Now().Add(-time.Hour))
	if err != nil {
		t.Fatal(err)
	}
	key, err := x509.MarshalPKCS8PrivateKey(cert.PrivateKey)
	if err != nil {
		t.Fatal(err)
	}
	write := func(name, kind string, der []byte) string {
		path := filepath.Join(t.TempDir(), name)
		if err := os.WriteFile(path, pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der}), 0o600); err != nil {
			t.Fatal(err)
		}
		return path
	}
	return Certificate{
		Certificate: cert, Roots: roots, Pin: sha256.Sum256(cert.Leaf.RawSubjectPublicKeyInfo),
		CertFile: write("cert.pem", "CERTIFICATE", cert.Certificate[0]), KeyFile: write("key.pem", "PRIVATE KEY", key),
	}
}

// Server returns the settings of a server that shows c.
func (c Certificate) Server() *tls.Config {
	return &tls.Config{Certificates: []tls.Certificate{c.Certificate}}
}

// Client returns the settings of a client that trusts c.
func (c Certificate) Client() *tls.Config {
	return &tls.Config{RootCAs: c.Roots, ServerName: selfsign.Name}
}
