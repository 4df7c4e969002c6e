//go:build !small

package main

import (
	"encoding/xml"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"go.uber.org/goleak"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func TestStudyWritesTableAndPlot(t *testing.T) {
	var out strings.Builder
	path := filepath.Join(t.TempDir(), "plot.svg")
	if err := study(&out, path, 2); err != nil {
		t.Fatal(err)
	}
	if rows := strings.Count(out.String(), " ms, "); rows != len(scenarios()) {
		t.Errorf("%d rows in\n%s", rows, &out)
	}
	data, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	var plot struct {
		Lines []struct{} `xml:"g>polyline"`
	}
	if err := xml.Unmarshal(data, &plot); err != nil || len(plot.Lines) != 27 {
		t.Errorf("%d lines in the plot: %v", len(plot.Lines), err)
	}
}
