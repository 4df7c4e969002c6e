package report

import (
	_ "embed" // for the styles
	"fmt"
	"html"
	"math"
	"strings"
)

// ChartStyle is the CSS that charts need, for light and dark.
//
//go:embed chart.css
var ChartStyle string

// The space around a chart's plot area, in pixels.
const (
	marginLeft   = 44
	marginRight  = 16
	marginTop    = 28
	marginBottom = 40
)

// An Axis runs from its first tick to its last.
type Axis struct {
	Ticks []float64
	Log   bool
	Unit  string // follows each tick's number
}

// LogAxis returns an axis of round numbers that spans low to high.
func LogAxis(low, high float64) Axis {
	const finest, maxTicks = 0.001, 8
	low = max(low, finest)
	var ticks []float64
	for _, steps := range [][]float64{{1, 2, 5}, {1, 3}, {1}} {
		ticks = nil
		for decade := finest; len(ticks) < 2 || ticks[len(ticks)-1] < high; decade *= 10 {
			for _, step := range steps {
				switch tick := step * decade; {
				case tick <= low:
					ticks = []float64{tick}
				case len(ticks) < 2 || ticks[len(ticks)-1] < high:
					ticks = append(ticks, tick)
				}
			}
		}
		if len(ticks) <= maxTicks {
			break
		}
	}
	return Axis{Ticks: ticks, Log: true}
}

// position returns where a value lies on the axis, from 0 to 1.
func (a Axis) position(value float64) float64 {
	low, high := a.Ticks[0], a.Ticks[len(a.Ticks)-1]
	value = min(max(value, low), high)
	if a.Log {
		return math.Log(value/low) / math.Log(high/low)
	}
	return (value - low) / (high - low)
}

// A Line is drawn in the style of the strategy that Class names.
type Line struct {
	Class  string
	Points [][2]float64
}

// A Chart is a plot of lines.
type Chart struct {
	Title, XLabel string
	Width, Height float64
	X, Y          Axis
	Lines         []Line
	Dots          bool // mark each point
}

func (c Chart) x(value float64) float64 {
	return marginLeft + c.X.position(value)*(c.Width-marginLeft-marginRight)
}

func (c Chart) y(value float64) float64 {
	return c.Height - marginBottom - c.Y.position(value)*(c.Height-marginTop-marginBottom)
}

// SVG returns the chart's elements, for an svg element that has ChartStyle.
func (c Chart) SVG() string {
	var svg strings.Builder
	text := func(x, y float64, class, content string) {
		fmt.Fprintf(&svg, `<text x="%.1f" y="%.1f" class="%s">%s</text>`+"\n", x, y, class, html.EscapeString(content))
	}
	left, right, bottom := float64(marginLeft), c.Width-marginRight, c.Height-marginBottom
	text(left, marginTop-12, "title", c.Title)
	text((left+right)/2, c.Height-6, "middle", c.XLabel)
	for _, tick := range c.X.Ticks {
		fmt.Fprintf(&svg, `<path class="grid" d="M%.1f %dV%.1f"/>`, c.x(tick), marginTop, bottom)
		text(c.x(tick), bottom+16, "middle", fmt.Sprintf("%.6g%s", tick, c.X.Unit))
	}
	for _, tick := range c.Y.Ticks {
		fmt.Fprintf(&svg, `<path class="grid" d="M%.1f %.1fH%.1f"/>`, left, c.y(tick), right)
		text(left-6, c.y(tick)+4, "end", fmt.Sprintf("%.6g%s", tick, c.Y.Unit))
	}
	for _, line := range c.Lines {
		c.drawLine(&svg, line)
	}
	return svg.String()
}

// drawLine skips the points that would not show, which bounds a chart's size
// however many samples there are.
func (c Chart) drawLine(svg *strings.Builder, line Line) {
	const visible = 0.4 // pixels
	var points []string
	lastX, lastY := math.Inf(1), math.Inf(1)
	for i, p := range line.Points {
		x, y := c.x(p[0]), c.y(p[1])
		if math.Hypot(x-lastX, y-lastY) < visible && i < len(line.Points)-1 {
			continue
		}
		points, lastX, lastY = append(points, fmt.Sprintf("%.1f,%.1f", x, y)), x, y
		if c.Dots {
			fmt.Fprintf(svg, `<circle class="dot %s" cx="%.1f" cy="%.1f" r="2"/>`, line.Class, x, y)
		}
	}
	fmt.Fprintf(svg, `<polyline class="line %s" points="%s"/>`+"\n", line.Class, strings.Join(points, " "))
}
