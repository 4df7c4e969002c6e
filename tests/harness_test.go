package tests

import (
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"io/fs"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"runtime/debug"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/BurntSushi/toml"
	"go.uber.org/goleak"

	"mqproxy/internal/address"
	"mqproxy/internal/testenv"
	"mqproxy/proxy"
)

// binariesVariable names the directory of the built programs, so that a test
// that runs again in a namespace builds nothing.
const binariesVariable = "MQPROXY_TEST_BINARIES"

func TestMain(m *testing.M) {
	if os.Getenv(binariesVariable) != "" {
		goleak.VerifyTestMain(m)
	}
	dir, err := os.MkdirTemp("", "mqproxy-tests")
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
	os.Setenv(binariesVariable, dir)
	os.Setenv("GORACE", "atexit_sleep_ms=0") // for the programs that are started
	goleak.VerifyTestMain(m, goleak.Cleanup(func(status int) {
		os.RemoveAll(dir)
		os.Exit(status)
	}))
}

// building lets one test at a time look for a program and build it.
var building sync.Mutex

// build returns the program as go build makes it with these flags, once a run.
func build(t testing.TB, flags ...string) string {
	t.Helper()
	if runtime.GOOS == "windows" {
		t.Skip("these tests stop the program with a signal")
	}
	building.Lock()
	defer building.Unlock()
	path := filepath.Join(os.Getenv(binariesVariable), "mqproxy"+strings.Join(flags, ""))
	if _, err := os.Stat(path); err == nil {
		return path
	}
	// go test reuses a result until a directory that the test read changes.
	_ = filepath.WalkDir("..", func(_ string, entry fs.DirEntry, err error) error {
		if err == nil && entry.Name() == ".git" && entry.IsDir() {
			return fs.SkipDir
		}
		return nil
	})
	cmd := exec.Command("go", slices.Concat([]string{"build", "-o", path}, flags, []string{".."})...)
	if output, err := cmd.CombinedOutput(); err != nil {
		t.Fatalf("%s: %v\n%s", cmd, err, output)
	}
	return path
}

// program returns the built program, with the race detector if the tests have it.
func program(t testing.TB) string {
	t.Helper()
	if info, ok := debug.ReadBuildInfo(); ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"}) {
		return build(t, "-race")
	}
	return build(t)
}

// runCommand runs one of the program's commands to its end.
func runCommand(t testing.TB, args ...string) result {
	t.Helper()
	r := run(t, t.TempDir(), program(t), args...)
	checkNoRace(t, r.stderr)
	return r
}

func checkNoRace(t testing.TB, log string) {
	t.Helper()
	if _, report, found := strings.Cut(log, "WARNING: DATA RACE"); found {
		t.Errorf("data race:%s", report[:min(len(report), 8000)])
	}
}

// everyListener starts a config that serves all five transports.
const everyListener = `listen = ["127.0.0.1:0", "tls://127.0.0.1:0", "quic://127.0.0.1:0", "https://127.0.0.1:0"]` + "\n"

// transports returns the schemes that everyListener serves.
func transports() []string {
	return []string{address.UDP, address.TCP, address.TLS, address.QUIC, address.HTTPS}
}

// forwardTo returns an [[upstream]] table, to which further keys can be appended.
func forwardTo(addr string) string { return fmt.Sprintf("\n[[upstream]]\naddress = %q\n", addr) }

// An instance is the program as a server. When the test ends it gets SIGTERM,
// and must exit with status 0 and without a race report.
type instance struct {
	*process
	addr   string              // host:port of its plain listener
	admin  string              // host:port of its status server
	config string              // the path of its config file
	cert   testenv.Certificate // what its encrypted listeners show, unless the config has tls.cert

	listeners []address.Address
	ports     map[string]string // by purpose, so that they last across configure
}

// startProxy starts the program with a TOML config, completed as by configure,
// and waits until it serves.
func startProxy(t testing.TB, config string) *instance {
	t.Helper()
	p := newProxy(t, config)
	p.start()
	return p
}

// newProxy is startProxy without the start, for a test that first writes files
// or changes argv or env.
func newProxy(t testing.TB, config string) *instance {
	t.Helper()
	p := &instance{process: newProcess(t), cert: testenv.NewCertificate(t), ports: map[string]string{}}
	p.write("resolv.conf", "# no nameserver\n")
	p.write("hosts", "")
	p.configure(config)
	p.argv = []string{program(t), "-c", p.config}
	t.Cleanup(func() {
		p.stop()
		checkNoRace(t, p.log())
	})
	return p
}

// configure writes the config file, for the next start or SIGHUP. Port 0 in
// listen becomes a free port. Where the config lacks them, it adds one plain
// listener, admin (admin = "" leaves it off), tls.cert and tls.key, and the
// files "state", "hosts" and "resolv.conf" of the instance's directory.
func (p *instance) configure(config string) {
	p.t.Helper()
	keys := map[string]any{
		"listen": []any{"127.0.0.1:0"}, "admin": p.reserve("admin"),
		"state_dir": "state", "hosts": []any{"hosts"}, "resolv_conf": "resolv.conf",
	}
	if _, err := toml.Decode(config, &keys); err != nil {
		p.t.Fatalf("%v in\n%s", err, config)
	}
	if p.admin = keys["admin"].(string); p.admin == "" {
		delete(keys, "admin")
	}
	p.placeListeners(keys["listen"].([]any))
	if slices.ContainsFunc(p.listeners, address.Address.Encrypted) {
		table, _ := keys["tls"].(map[string]any)
		if table == nil {
			table = map[string]any{}
		}
		table["cert"] = cmp.Or(table["cert"], any(p.cert.CertFile))
		table["key"] = cmp.Or(table["key"], any(p.cert.KeyFile))
		keys["tls"] = table
	}
	text, err := toml.Marshal(keys)
	if err != nil {
		p.t.Fatal(err)
	}
	p.config = p.write("config.toml", string(text))
}

// placeListeners gives a port to each entry of listen that has port 0.
func (p *instance) placeListeners(listen []any) {
	p.t.Helper()
	p.listeners = nil
	for i, entry := range listen {
		text := entry.(string)
		if strings.HasSuffix(text, ":0") {
			text = strings.TrimSuffix(text, "0") + portOf(p.reserve(text))
		}
		a, err := address.Parse(text)
		if err != nil {
			p.t.Fatal(err)
		}
		if a.Host == "" || a.Host == "::" || a.Host == "0.0.0.0" {
			a.Host = "127.0.0.1"
		}
		listen[i], p.listeners = text, append(p.listeners, a)
	}
	if i := slices.IndexFunc(p.listeners, func(a address.Address) bool { return !a.Encrypted() }); i >= 0 {
		p.addr = p.listeners[i].HostPort()
	}
}

func (p *instance) reserve(purpose string) string {
	if p.ports[purpose] == "" {
		p.ports[purpose] = freeAddr(p.t)
	}
	return p.ports[purpose]
}

// start runs the program and waits until it serves. It sends no query, so the
// counters start at zero.
func (p *instance) start() {
	p.t.Helper()
	p.launch(func() bool {
		for _, a := range p.listeners {
			if a.Scheme != address.UDP && a.Scheme != address.QUIC && !accepts(a.HostPort()) {
				return false
			}
		}
		if p.admin == "" {
			return true
		}
		_, _, err := httpGet("http://" + p.admin + "/status.json")
		return err == nil
	})
}

// restart stops the program and starts it with the same ports and state.
func (p *instance) restart() {
	p.t.Helper()
	p.stop()
	p.start()
}

// listener returns the instance's address for a transport. Its String is what
// the program takes, and its HostPort what package net takes.
func (p *instance) listener(scheme string) address.Address {
	p.t.Helper()
	for _, a := range p.listeners {
		if a.Scheme == scheme || a.Scheme == "" && (scheme == address.UDP || scheme == address.TCP) {
			a.Scheme = scheme
			return a
		}
	}
	p.t.Fatalf("no %s listener", scheme)
	return address.Address{}
}

// asUpstream returns the [[upstream]] table by which another proxy reaches p.
func (p *instance) asUpstream(scheme string) string {
	p.t.Helper()
	a := p.listener(scheme)
	if !a.Encrypted() {
		return forwardTo(a.String())
	}
	return forwardTo(a.String()) + fmt.Sprintf("ca = %q\n", p.cert.CertFile)
}

// get returns a page of the status server.
func (p *instance) get(path string) string {
	p.t.Helper()
	status, body, err := httpGet("http://" + p.admin + path)
	if err != nil || status != http.StatusOK {
		p.t.Fatalf("GET %s: status %d, error %v\n%s", path, status, err, body)
	}
	return body
}

// status returns /status.json.
func (p *instance) status() (s proxy.Status) {
	p.t.Helper()
	if err := json.Unmarshal([]byte(p.get("/status.json")), &s); err != nil {
		p.t.Fatal(err)
	}
	return s
}

func httpGet(url string) (status int, body string, err error) {
	client := http.Client{Transport: &http.Transport{DisableKeepAlives: true}, Timeout: patience}
	response, err := client.Get(url)
	if err != nil {
		return 0, "", err
	}
	defer response.Body.Close()
	text, err := io.ReadAll(response.Body)
	return response.StatusCode, string(text), err
}
