//go:build linux

// Compare measures mqproxy beside Debian's packaged forwarders, and prints the
// tables of docs/performance.md:
//
//	go run ./tests/compare [-rounds N] [-seconds N] [hit|miss|pair|lossy|connect|idle]...
//
// It needs two idle cores and the packages dnsperf and knot, and takes those of
// unbound, dnsdist, dnsmasq-base and smartdns that are installed. All traffic
// stays on loopback.
package main

import (
	"context"
	"flag"
	"fmt"
	"io"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"syscall"
	"time"
)

// A run is the settings and the working directory of one comparison.
type run struct {
	ctx     context.Context
	dir     string
	mqproxy string
	peers   []forwarder

	rounds  int
	load    time.Duration // of each dnsperf
	lookups int           // over the lossy link
}

func works() map[string]func(*run) table {
	return map[string]func(*run) table{
		"hit": (*run).hits, "miss": (*run).misses, "pair": (*run).pairs,
		"lossy": (*run).lossy, "connect": (*run).connections, "idle": (*run).idle,
	}
}

func main() {
	if addr := os.Getenv(echoVariable); addr != "" {
		fmt.Fprintln(os.Stderr, echo(addr))
		os.Exit(1)
	}
	r := &run{}
	flag.StringVar(&r.mqproxy, "mqproxy", "", "measure this `BINARY`, in place of one built from the source")
	flag.IntVar(&r.rounds, "rounds", 3, "show the median of `N` rounds of hit, miss and pair")
	seconds := flag.Int("seconds", 3, "keep up each load for `N` seconds")
	flag.IntVar(&r.lookups, "lookups", 1000, "look up `N` names over the lossy link")
	flag.Parse()
	names := flag.Args()
	if len(names) == 0 {
		names = []string{"hit", "miss", "pair", "lossy", "connect"}
	}
	r.load = time.Duration(*seconds) * time.Second
	if err := r.compare(names, os.Stdout); err != nil {
		fmt.Fprintln(os.Stderr, "compare:", err)
		os.Exit(1)
	}
}

func (r *run) compare(names []string, out io.Writer) (err error) {
	if min(r.rounds, r.lookups, int(r.load.Seconds())) < 1 {
		return fmt.Errorf("-rounds, -seconds and -lookups must be at least 1")
	}
	for _, name := range names {
		if works()[name] == nil {
			return fmt.Errorf("unknown work %q; use hit, miss, pair, lossy, connect or idle", name)
		}
	}
	var stop context.CancelFunc
	r.ctx, stop = signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	defer func() {
		switch cause := recover().(type) {
		case nil:
		case failure:
			err = cause.error
		default:
			panic(cause)
		}
	}()
	r.dir = must(os.MkdirTemp("", "compare"))
	defer os.RemoveAll(r.dir)
	if r.mqproxy == "" {
		r.mqproxy = filepath.Join(r.dir, "mqproxy")
		r.output("env", "CGO_ENABLED=0", "go", "build", "-trimpath", "-o", r.mqproxy, "mqproxy")
	}
	r.peers = installedPeers()
	for _, name := range names {
		works()[name](r).print(name, out)
	}
	return nil
}

// A failure ends the comparison. It unwinds as a panic, so that each deferred
// call stops its server.
type failure struct{ error }

func check(err error) {
	if err != nil {
		panic(failure{err})
	}
}

func must[T any](value T, err error) T {
	check(err)
	return value
}

// output runs a program to its end.
func (r *run) output(program string, args ...string) string {
	text, err := exec.CommandContext(r.ctx, program, args...).CombinedOutput()
	if err != nil {
		check(fmt.Errorf("%s %q: %w\n%s", program, args, err, text))
	}
	return string(text)
}

// file writes a new file in the run's directory, and returns its path.
func (r *run) file(text string) string {
	f := must(os.CreateTemp(r.dir, ""))
	must(f.WriteString(text))
	check(f.Close())
	return f.Name()
}
