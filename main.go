// Mqproxy is a DNS forwarder that merges a stub's A, AAAA and HTTPS queries
// into one MQTYPE query (RFC 10029). Run "mqproxy help" for its commands.
package main

import (
	"os"

	"mqproxy/internal/cli"
)

func main() {
	os.Exit(cli.Main(os.Args[1:], os.Stdout, os.Stderr))
}
