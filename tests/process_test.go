package tests

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"
)

// patience bounds every wait. It is long because only a failing test spends it.
const patience = 60 * time.Second

// eventually waits until condition holds.
func eventually(t testing.TB, what string, condition func() bool) {
	t.Helper()
	for deadline := time.Now().Add(patience); !condition(); time.Sleep(20 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting for %s", what)
		}
	}
}

// freeAddr reserves a UDP and TCP port on 127.0.0.1 until the test ends.
//
// The port lies below the range from which the system serves port 0, so no
// other package's socket takes it. Holding its twin, portCount higher, keeps
// away every other run of this package.
func freeAddr(t testing.TB) string {
	t.Helper()
	const firstPort, portCount = 11000, 10000
	for range portCount {
		port := firstPort + rand.N(portCount)
		twin, err := net.Listen("tcp", fmt.Sprint("127.0.0.1:", port+portCount))
		if err != nil {
			continue
		}
		if addr := fmt.Sprint("127.0.0.1:", port); bindable(addr) {
			t.Cleanup(func() { twin.Close() })
			return addr
		}
		twin.Close()
	}
	t.Fatal("no free port")
	return ""
}

// bindable reports whether no socket holds addr.
func bindable(addr string) bool {
	stream, err := net.Listen("tcp", addr)
	if err != nil {
		return false
	}
	defer stream.Close()
	datagram, err := net.ListenPacket("udp", addr)
	if err == nil {
		datagram.Close()
	}
	return err == nil
}

// accepts reports whether a TCP server listens on addr.
func accepts(addr string) bool {
	conn, err := net.DialTimeout("tcp", addr, patience)
	if err == nil {
		conn.Close()
	}
	return err == nil
}

// portOf returns the port of host:port.
func portOf(addr string) string { return addr[strings.LastIndexByte(addr, ':')+1:] }

// writeFile writes a file under dir and returns its path.
func writeFile(t testing.TB, dir, name, text string) string {
	t.Helper()
	path := filepath.Join(dir, name)
	if err := errors.Join(os.MkdirAll(filepath.Dir(path), 0o755), os.WriteFile(path, []byte(text), 0o644)); err != nil {
		t.Fatal(err)
	}
	return path
}

func readFile(t testing.TB, path string) string {
	t.Helper()
	text, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}

// A result is what a finished command left.
type result struct {
	stdout, stderr string
	status         int
}

// run runs a program in dir, or in the package's directory if dir is "".
func run(t testing.TB, dir, program string, args ...string) result {
	t.Helper()
	ctx, cancel := context.WithTimeout(context.Background(), 5*patience)
	defer cancel()
	var stdout, stderr bytes.Buffer
	cmd := exec.CommandContext(ctx, program, args...)
	cmd.Dir, cmd.Stdout, cmd.Stderr, cmd.SysProcAttr = dir, &stdout, &stderr, endWithParent()
	if err := cmd.Run(); cmd.ProcessState == nil || ctx.Err() != nil {
		t.Fatalf("%s: %v\n%s", cmd, err, &stderr)
	}
	return result{stdout.String(), stderr.String(), cmd.ProcessState.ExitCode()}
}

// mustRun is run for a program that has to succeed. It returns its stdout.
func mustRun(t testing.TB, dir, program string, args ...string) string {
	t.Helper()
	r := run(t, dir, program, args...)
	if r.status != 0 {
		t.Fatalf("%s %q: exit status %d\n%s%s", program, args, r.status, r.stdout, r.stderr)
	}
	return r.stdout
}

// A process is a program that runs beside a test, and can be started again.
type process struct {
	t   testing.TB
	dir string // its working directory, which holds its files and its log
	// argv and env (added to the test's) may be changed before a start.
	argv, env []string

	cmd    *exec.Cmd // nil while it is stopped
	exited chan struct{}
}

// newProcess returns a process that is killed when the test ends, if it still
// runs. A failed test shows the end of its log.
func newProcess(t testing.TB) *process {
	p := &process{t: t, dir: t.TempDir()}
	p.write("log", "")
	t.Cleanup(func() {
		p.kill()
		if log := p.log(); t.Failed() && log != "" {
			t.Logf("log of %q:\n%s", p.argv, log[max(0, len(log)-8000):])
		}
	})
	return p
}

// write puts a file in the process's directory and returns its path.
func (p *process) write(name, text string) string {
	p.t.Helper()
	return writeFile(p.t, p.dir, name, text)
}

// launch starts the process and waits until ready holds.
func (p *process) launch(ready func() bool) {
	p.t.Helper()
	log, err := os.OpenFile(filepath.Join(p.dir, "log"), os.O_WRONLY|os.O_APPEND, 0)
	if err != nil {
		p.t.Fatal(err)
	}
	defer log.Close()
	cmd, exited := exec.Command(p.argv[0], p.argv[1:]...), make(chan struct{})
	cmd.Dir, cmd.Stdout, cmd.Stderr, cmd.SysProcAttr = p.dir, log, log, endWithParent()
	cmd.Env = append(os.Environ(), p.env...)
	if err := cmd.Start(); err != nil {
		p.t.Fatal(err)
	}
	p.cmd, p.exited = cmd, exited
	go func() {
		_ = cmd.Wait() // the outcome is in cmd.ProcessState
		close(exited)
	}()
	eventually(p.t, p.argv[0]+" to serve", func() bool {
		if !p.running() {
			p.cmd = nil
			p.t.Fatalf("%s ended at its start: %s", p.argv[0], cmd.ProcessState)
		}
		return ready()
	})
}

func (p *process) running() bool {
	select {
	case <-p.exited:
		return false
	default:
		return p.cmd != nil
	}
}

func (p *process) pid() int { return p.cmd.Process.Pid }

// log returns what the process has printed, over all of its starts.
func (p *process) log() string { return readFile(p.t, filepath.Join(p.dir, "log")) }

// awaitLog waits until the log holds text.
func (p *process) awaitLog(text string) {
	p.t.Helper()
	eventually(p.t, fmt.Sprintf("%q in the log", text), func() bool { return strings.Contains(p.log(), text) })
}

func (p *process) signal(s os.Signal) {
	p.t.Helper()
	if err := p.cmd.Process.Signal(s); err != nil {
		p.t.Errorf("%s: %v: %v", p.argv[0], s, err)
	}
}

// stop sends SIGTERM, and fails the test unless the exit status is 0.
func (p *process) stop() {
	p.t.Helper()
	if p.cmd == nil {
		return
	}
	p.signal(syscall.SIGTERM)
	select {
	case <-p.exited:
		if !p.cmd.ProcessState.Success() {
			p.t.Errorf("%s: %s, want exit status 0", p.argv[0], p.cmd.ProcessState)
		}
	case <-time.After(patience):
		p.t.Errorf("%s ignores SIGTERM", p.argv[0])
	}
	p.kill()
}

// kill ends the process with SIGKILL and waits for it.
func (p *process) kill() {
	if p.cmd != nil {
		_ = p.cmd.Process.Kill() // it may have ended already
		<-p.exited
		p.cmd = nil
	}
}
