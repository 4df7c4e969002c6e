package config

import (
	"crypto/tls"
	"net/netip"
)

// This file reads the flags of the other commands as the keys of the same names are read.

// ParsePin reads a value of the key pin.
func ParsePin(s string) ([32]byte, error) { return parsePin(s) }

// ParseBootstrap reads a value of the key bootstrap.
func ParseBootstrap(s string) (netip.AddrPort, error) { return parseBootstrap(s) }

// ParseServerName reads a value of the key server_name.
func ParseServerName(s string) (string, error) { return parseServerName(s) }

// ParseAdmin reads a value of the key admin.
func ParseAdmin(s string) (string, error) { return parseAdmin(s) }

// ClientTLS reads the files of the keys ca, cert and key, where they are not "".
// An error starts with the key.
func ClientTLS(ca, cert, key string) (*tls.Config, error) {
	own, roots, err := new(Config).loadKeyFiles("", "ca", keyFiles{cert: cert, key: key, ca: ca})
	return &tls.Config{RootCAs: roots, Certificates: own}, err
}
