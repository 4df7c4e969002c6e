//go:build !small

package cli

import (
	"bytes"
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"time"

	"golang.org/x/term"

	"mqproxy/internal/measure/bench"
	"mqproxy/internal/measure/report"
)

// progressInterval keeps a terminal's drawing from disturbing a measurement.
const progressInterval = 200 * time.Millisecond

// benchOutput says where a result goes.
type benchOutput struct {
	json          bool
	samples, html string
}

func (o *benchOutput) register(flags *flag.FlagSet) {
	flags.BoolVar(&o.json, "json", false, "print JSON")
	flags.StringVar(&o.samples, "samples", "", "write every lookup to this `FILE`, which ends in .csv or .json")
	flags.StringVar(&o.html, "html", "", "write a report with plots to this `FILE`")
}

type resultFormat func(io.Writer, *bench.Result) error

// samplesFormat returns nil if the file's name does not tell the format.
func (o *benchOutput) samplesFormat() resultFormat {
	return map[string]resultFormat{".csv": report.SamplesCSV, ".json": report.SamplesJSON}[strings.ToLower(filepath.Ext(o.samples))]
}

// check finds before a long run what would lose its result, or the list of names.
func (o *benchOutput) check(names string) error {
	switch {
	case o.samples != "" && o.samplesFormat() == nil:
		return fmt.Errorf("--samples %s: end the name in .csv or .json", o.samples)
	case o.samples != "" && filepath.Clean(o.samples) == filepath.Clean(o.html):
		return errors.New("--samples and --html name one file; give each its own")
	}
	input, _ := os.Stat(names)
	for _, path := range []string{o.samples, o.html} {
		if path == "" {
			continue
		}
		if old, _ := os.Stat(path); os.SameFile(old, input) {
			return fmt.Errorf("%s is the list of names; write the result to another file", path)
		}
		_, absent := os.Lstat(path)
		file, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE, 0o666)
		if err != nil {
			return err
		}
		file.Close()
		if absent != nil {
			os.Remove(path)
		}
	}
	return nil
}

func (o *benchOutput) save(result *bench.Result) error {
	write := func(path string, format resultFormat) error {
		if path == "" {
			return nil
		}
		var content bytes.Buffer
		if err := format(&content, result); err != nil {
			return err
		}
		return os.WriteFile(path, content.Bytes(), 0o666)
	}
	return errors.Join(write(o.samples, o.samplesFormat()), write(o.html, report.HTML))
}

// runWithProgress keeps a line of progress on stderr, if that is a terminal.
func runWithProgress(ctx context.Context, c console, o bench.Options) (*bench.Result, error) {
	if file, ok := c.stderr.(*os.File); !ok || !term.IsTerminal(int(file.Fd())) {
		return bench.Run(ctx, o)
	}
	show := func(line string) { fmt.Fprintf(c.stderr, "\r%-72s\r", line) }
	show("warming up")
	defer show("")
	var shown time.Time
	o.Progress = func(done, total int, left time.Duration) {
		if time.Since(shown) >= progressInterval {
			shown = time.Now()
			show(fmt.Sprintf("%d of %d lookups, %v left; Ctrl-C keeps what is measured", done, total, left.Round(time.Second)))
		}
	}
	return bench.Run(ctx, o)
}
