package testenv

import (
	"bufio"
	"encoding/json"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

// browserPatience bounds each wait for the browser, on a busy machine.
const browserPatience = 2 * time.Minute

// A Browser is one tab of a headless Chromium that can reach only loopback. It
// speaks the DevTools protocol over pipes, and fails its test on any fault.
type Browser struct {
	// Requests are the URLs that the page has asked for since Load, and Problems
	// its script errors, failed loads and content-security violations.
	Requests, Problems []string

	t        testing.TB
	commands *os.File
	pipe     *os.File
	replies  *bufio.Reader
	session  string
	lastID   int
	loaded   bool
}

type params = map[string]any

// NewBrowser starts a browser that ends with the test.
func NewBrowser(t testing.TB) *Browser {
	t.Helper()
	b := &Browser{t: t}
	b.start(Need(t, "chromium"))
	var tab struct{ TargetID, SessionID string }
	b.call("Target.createTarget", params{"url": "about:blank"}, &tab)
	b.call("Target.attachToTarget", params{"targetId": tab.TargetID, "flatten": true}, &tab)
	b.session = tab.SessionID
	for _, domain := range []string{"Page", "Network", "Runtime", "Log"} {
		b.call(domain+".enable", params{}, nil)
	}
	return b
}

func (b *Browser) start(program string) {
	// Not t.TempDir: that fails the test if a child process still writes there.
	profile, err := os.MkdirTemp("", "chromium")
	b.check(err)
	cmd := exec.Command(program, "--headless", "--disable-gpu", "--disable-quic", "--no-first-run",
		"--disable-background-networking", "--disable-component-update", "--disable-sync", "--no-proxy-server",
		"--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1, EXCLUDE localhost",
		"--remote-debugging-pipe", "--user-data-dir="+profile)
	if os.Geteuid() == 0 {
		cmd.Args = append(cmd.Args, "--no-sandbox") // Chromium does not start as root without it
	}
	theirIn, commands, err := os.Pipe()
	b.check(err)
	defer theirIn.Close()
	replies, theirOut, err := os.Pipe()
	b.check(err)
	defer theirOut.Close()
	b.commands, b.pipe, b.replies = commands, replies, bufio.NewReader(replies)
	cmd.ExtraFiles = []*os.File{theirIn, theirOut}
	b.check(cmd.Start())
	b.t.Cleanup(func() {
		commands.Close() // the browser exits when its pipe closes
		replies.Close()
		overdue := time.AfterFunc(10*time.Second, func() { _ = cmd.Process.Kill() })
		_ = cmd.Wait()
		overdue.Stop()
		os.RemoveAll(profile)
	})
}

// Load opens a URL or a file at a width in CSS pixels, with the colour scheme
// "light" or "dark", and waits until it has loaded.
func (b *Browser) Load(target string, width int, scheme string) {
	b.t.Helper()
	if !strings.Contains(target, "://") {
		path, err := filepath.Abs(target)
		b.check(err)
		target = (&url.URL{Scheme: "file", Path: filepath.ToSlash(path)}).String()
	}
	b.call("Emulation.setDeviceMetricsOverride", params{"width": width, "height": 800, "deviceScaleFactor": 1, "mobile": false}, nil)
	b.call("Emulation.setScrollbarsHidden", params{"hidden": true}, nil)
	b.call("Emulation.setEmulatedMedia", params{"features": []params{{"name": "prefers-color-scheme", "value": scheme}}}, nil)
	b.Requests, b.Problems, b.loaded = nil, nil, false
	var navigation struct{ ErrorText string }
	b.call("Page.navigate", params{"url": target}, &navigation)
	if navigation.ErrorText != "" {
		b.t.Fatalf("loading %s: %s", target, navigation.ErrorText)
	}
	for !b.loaded {
		b.read()
	}
}

// Eval evaluates a JavaScript expression in the page, waits for it if it is a
// promise, and decodes its value into result as JSON.
func (b *Browser) Eval(expression string, result any) {
	b.t.Helper()
	var reply struct {
		Result           struct{ Value json.RawMessage }
		ExceptionDetails json.RawMessage
	}
	b.call("Runtime.evaluate", params{"expression": expression, "returnByValue": true, "awaitPromise": true}, &reply)
	if reply.Result.Value == nil || reply.ExceptionDetails != nil {
		b.t.Fatalf("%s gives no value %s", expression, reply.ExceptionDetails)
	}
	b.check(json.Unmarshal(reply.Result.Value, result))
}

// Text returns the text that the page shows.
func (b *Browser) Text() (text string) {
	b.t.Helper()
	b.Eval("document.body.innerText", &text)
	return text
}

// Screenshot saves the whole page as name.png in the directory that
// MQPROXY_SCREENSHOTS names. Without that variable it does nothing.
func (b *Browser) Screenshot(name string) {
	b.t.Helper()
	dir := os.Getenv("MQPROXY_SCREENSHOTS")
	if dir == "" {
		return
	}
	var clip params
	b.Eval("({x: 0, y: 0, scale: 1, width: innerWidth, height: document.documentElement.scrollHeight})", &clip)
	var image struct{ Data []byte }
	b.call("Page.captureScreenshot", params{"captureBeyondViewport": true, "clip": clip}, &image)
	b.check(os.WriteFile(filepath.Join(dir, name+".png"), image.Data, 0o644))
}

// A devtoolsMessage is the reply to a call, or an event.
type devtoolsMessage struct {
	ID            int
	Result, Error json.RawMessage
	Method        string
	Params        json.RawMessage
}

func (b *Browser) call(method string, arguments params, result any) {
	b.t.Helper()
	b.lastID++
	command := params{"id": b.lastID, "method": method, "params": arguments}
	if b.session != "" {
		command["sessionId"] = b.session
	}
	data, err := json.Marshal(command)
	b.check(err)
	_, err = b.commands.Write(append(data, 0))
	b.check(err)
	reply := b.read()
	for reply.ID != b.lastID {
		reply = b.read()
	}
	if reply.Error != nil {
		b.t.Fatalf("browser: %s: %s", method, reply.Error)
	}
	if result != nil {
		b.check(json.Unmarshal(reply.Result, result))
	}
}

// read returns the next message, and notes the events that tests ask about.
func (b *Browser) read() (m devtoolsMessage) {
	b.t.Helper()
	b.check(b.pipe.SetReadDeadline(time.Now().Add(browserPatience)))
	data, err := b.replies.ReadBytes(0)
	b.check(err)
	b.check(json.Unmarshal(data[:len(data)-1], &m))
	switch m.Method {
	case "Page.loadEventFired":
		b.loaded = true
	case "Network.requestWillBeSent":
		var event struct{ Request struct{ URL string } }
		b.check(json.Unmarshal(m.Params, &event))
		b.Requests = append(b.Requests, event.Request.URL)
	case "Runtime.exceptionThrown", "Log.entryAdded":
		b.Problems = append(b.Problems, string(m.Params))
	}
	return m
}

func (b *Browser) check(err error) {
	b.t.Helper()
	if err != nil {
		b.t.Fatalf("browser: %v", err)
	}
}
