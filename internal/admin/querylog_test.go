package admin

import (
	"bytes"
	"encoding/json"
	"errors"
	"log/slog"
	"net/netip"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"mqproxy/proxy"
)

type writerFunc func([]byte) (int, error)

func (f writerFunc) Write(p []byte) (int, error) { return f(p) }

func TestQueryLogAppendsLines(t *testing.T) {
	path := filepath.Join(t.TempDir(), "queries.jsonl")
	for range 2 {
		l, err := OpenQueryLog(path, nil)
		if err != nil {
			t.Fatal(err)
		}
		extra := []uint16{28, 65}
		l.Record(proxy.Event{
			Time: time.Unix(1e9, 0), Client: netip.MustParseAddr("::1"), Name: `a\010"b.example.`, Type: 1, Extra: extra,
			Rcode: 3, Source: "cache", Duration: 1500 * time.Microsecond,
		})
		clear(extra)
		if err := l.Close(); err != nil {
			t.Fatal(err)
		}
		l.Record(proxy.Event{})
	}
	line := `{"time":"2001-09-09T01:46:40Z","client":"::1","name":"a\\010\"b.example.","type":"A","extra":["AAAA","HTTPS"],"rcode":"NXDOMAIN","source":"cache","seconds":0.0015}` + "\n"
	if got, err := os.ReadFile(path); err != nil || string(got) != line+line {
		t.Errorf("got %s, %v", got, err)
	}
	if info, err := os.Stat(path); err != nil || info.Mode().Perm() != 0o600 && runtime.GOOS != "windows" {
		t.Errorf("mode %v, %v", info.Mode(), err)
	}
	if _, err := OpenQueryLog(filepath.Join(path, "below"), nil); err == nil {
		t.Error("a bad path is no error")
	}
}

func TestQueryLogAccountsForEveryEvent(t *testing.T) {
	var out, warnings bytes.Buffer
	release := make(chan struct{})
	l := newQueryLog(writerFunc(func(p []byte) (int, error) {
		<-release
		return out.Write(p)
	}), slog.New(slog.NewTextHandler(&warnings, nil)))
	const events = 3 * logQueue
	for range events {
		l.Record(proxy.Event{Name: "example."})
	}
	close(release)
	if err := l.Close(); err != nil {
		t.Fatal(err)
	}
	written, dropped := 0, 0
	for text := range strings.Lines(out.String()) {
		var line struct{ Dropped int }
		if err := json.Unmarshal([]byte(text), &line); err != nil {
			t.Fatal(err)
		}
		if dropped += line.Dropped; line.Dropped == 0 {
			written++
		}
	}
	if dropped == 0 || written+dropped != events || !strings.Contains(warnings.String(), "dropped") {
		t.Errorf("%d written and %d dropped of %d; warnings: %s", written, dropped, events, &warnings)
	}
}

func TestQueryLogOutlivesAFullDisk(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var out, warnings bytes.Buffer
		room := 10
		l := newQueryLog(writerFunc(func(p []byte) (int, error) {
			n, _ := out.Write(p[:min(room, len(p))])
			if room -= n; n < len(p) {
				return n, errors.New("no space left")
			}
			return n, nil
		}), slog.New(slog.NewTextHandler(&warnings, nil)))
		for range 5 {
			l.Record(proxy.Event{Name: "lost."})
			synctest.Wait()
		}
		if strings.Count(warnings.String(), "no space left") != 1 {
			t.Errorf("want one warning, got %s", &warnings)
		}
		room = 1000
		l.Record(proxy.Event{Name: "kept."})
		if err := l.Close(); err != nil {
			t.Fatal(err)
		}
		_, last, _ := strings.Cut(out.String(), "\n")
		if !json.Valid([]byte(last)) || !strings.Contains(last, "kept.") || !strings.Contains(warnings.String(), "count=4") {
			t.Errorf("log %q, warnings %s", &out, &warnings)
		}
	})
}

func TestQueryLogClosesBehindAStalledReader(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		release := make(chan struct{})
		defer close(release)
		l := newQueryLog(writerFunc(func(p []byte) (int, error) {
			<-release
			return len(p), nil
		}), nil)
		l.Record(proxy.Event{})
		if err := l.Close(); err == nil {
			t.Error("lost lines are no error")
		}
	})
}
