//go:build linux

package main

import (
	"fmt"
	"io"
	"slices"
	"strings"
)

// A table holds, for each row, the figures of every round.
type table struct {
	columns []string
	labels  []string
	rounds  map[string][][]float64
}

func newTable(columns ...string) table {
	return table{columns: columns, rounds: map[string][][]float64{}}
}

func (t *table) add(label string, figures ...float64) {
	if t.rounds[label] == nil {
		t.labels = append(t.labels, label)
	}
	t.rounds[label] = append(t.rounds[label], figures)
}

// print writes the medians as Markdown.
func (t table) print(title string, out io.Writer) {
	fmt.Fprintf(out, "\n| %s | %s |\n|---%s|\n", title, strings.Join(t.columns, " | "), strings.Repeat("|--:", len(t.columns)))
	for _, label := range t.labels {
		fmt.Fprintf(out, "| %s |", label)
		for column := range t.columns {
			var values []float64
			for _, figures := range t.rounds[label] {
				values = append(values, figures[column])
			}
			fmt.Fprintf(out, " %.3g |", percentile(values, 50))
		}
		fmt.Fprintln(out)
	}
}

// percentile goes by nearest rank, and sorts values.
func percentile(values []float64, percent int) float64 {
	slices.Sort(values)
	return values[(len(values)*percent+99)/100-1]
}
