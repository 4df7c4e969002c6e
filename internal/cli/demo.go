//go:build !small

package cli

import (
	"context"
	"flag"
	"fmt"
	"math"
	"net/netip"
	"os"
	"slices"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/miekg/dns"

	"mqproxy/capability"
	"mqproxy/internal/address"
	"mqproxy/internal/lab"
	"mqproxy/internal/measure"
	"mqproxy/internal/measure/bench"
	"mqproxy/internal/measure/report"
	"mqproxy/internal/wire"
	"mqproxy/proxy"
	"mqproxy/upstream"
)

const (
	demoRTT  = 40 * time.Millisecond
	demoLoss = 0.03
	demoTime = 4 * time.Second
	// These rates give each row of the table from 10 to 125 lookups: too few for a p99.
	demoMinRate, demoMaxRate = 40, 500
)

func demoCommand() command {
	return command{
		name:    "demo",
		args:    "[flags]",
		summary: "show what merging gains, offline, in a few seconds",
		example: "mqproxy demo",
		setup: func(flags *flag.FlagSet) func(context.Context, console, []string) error {
			asJSON := flags.Bool("json", false, "print JSON")
			return func(ctx context.Context, c console, args []string) error {
				if err := refuseArguments("demo", args); err != nil {
					return err
				}
				if *asJSON {
					result, err := runDemo(ctx, c)
					if err != nil {
						return err
					}
					return report.JSON(c.stdout, result)
				}
				fmt.Fprintf(c.stdout, demoOpening, demoRTT, 100*demoLoss)
				result, err := runDemo(ctx, c)
				if err != nil {
					return err
				}
				_, err = fmt.Fprint(c.stdout, demoText(result))
				return err
			}
		},
	}
}

const demoOpening = `A stub looks up A, AAAA and HTTPS for one new name after another:

  stub -> mqproxy -> simulated link -> embedded resolver that speaks MQTYPE

A round trip on the link takes %v, and the lossy link drops %g%% each way.

`

const demoClosing = `
What batching gains: one exchange in place of three, and so a third of the
packets and a third of the chances to lose one. A stub that asks for one type
after another waits for one round trip in place of three.

What it does not: a stub that asks in parallel is no faster on a clean link.
Nothing is gained unless the upstream speaks MQTYPE, as a second mqproxy does.
To measure your own path, see "mqproxy help bench".
`

// runDemo benches a proxy with batching off and on, over a clean and a lossy link.
func runDemo(ctx context.Context, c console) (*bench.Result, error) {
	o := bench.DefaultOptions()
	o.Strategies, o.Cache = []bench.Strategy{bench.Parallel, bench.Sequential}, bench.Fresh
	o.Simulated = fmt.Sprintf("rtt=%v, and loss=%g%% where lossy", demoRTT, 100*demoLoss)
	for _, link := range []struct {
		name string
		loss float64
	}{{"clean", 0}, {"lossy", demoLoss}} {
		server, err := lab.StartBehind(new(lab.Resolver), address.UDP, lab.Conditions{RTT: demoRTT, Loss: link.loss}, o.Seed)
		if err != nil {
			return nil, err
		}
		defer server.Close()
		o.Targets = append(o.Targets,
			bench.Target{Label: link.name + " link, batching off", Upstream: server.Options, Open: demoProxyIn(proxy.Off)},
			bench.Target{Label: link.name + " link, batching on", Upstream: server.Options, Open: demoProxyIn(proxy.Predict)})
	}
	var err error
	if o.Rate, err = demoRate(ctx); err != nil {
		return nil, err
	}
	slotsPerRound := 2 * len(o.Targets) * len(o.Strategies) // each lookup has its reference
	o.Count = int(o.Rate*demoTime.Seconds()) / slotsPerRound
	o.Names, o.Timeout = bench.LabNames(o.NamesWanted()), demoTime
	return runWithProgress(ctx, c, o)
}

// demoRate returns a rate that leaves this machine mostly idle, so that a router
// measures the link and not its own processor. It goes by how long an exchange
// takes over a link with no delay.
func demoRate(ctx context.Context) (float64, error) {
	const trials, exchangesPerSlot, busyShare = 30, 3, 0.1
	server, err := lab.StartBehind(new(lab.Resolver), address.UDP, lab.Conditions{}, 0)
	if err != nil {
		return 0, err
	}
	defer server.Close()
	u, err := upstream.New(server.Options)
	if err != nil {
		return 0, err
	}
	defer u.Close()
	var times []time.Duration
	for _, name := range bench.LabNames(trials) {
		e := measure.Ask(ctx, u, measure.Request{Name: name, Types: []uint16{dns.TypeA}})
		if e.Err != nil {
			return 0, fmt.Errorf("the embedded resolver: %w", e.Err)
		}
		times = append(times, e.Elapsed)
	}
	slices.Sort(times)
	rate := math.Floor(busyShare / (exchangesPerSlot * times[trials/2].Seconds()))
	return min(max(rate, demoMinRate), demoMaxRate), nil
}

// A demoProxy is the real proxy, as a stub on its machine sees it.
type demoProxy struct{ *proxy.Proxy }

func demoProxyIn(mode proxy.Mode) func(context.Context, upstream.Options) (bench.Client, error) {
	return func(ctx context.Context, resolver upstream.Options) (bench.Client, error) {
		options := proxy.DefaultOptions()
		options.Upstreams, options.Batch.Mode = []proxy.Upstream{{Options: resolver}}, mode
		options.ResolvConf = os.DevNull // nothing of this machine has a part in the demo
		p, err := proxy.New(options)
		if err != nil {
			return nil, err
		}
		client := demoProxy{p}
		if err := client.settle(ctx); err != nil {
			client.Close()
			return nil, err
		}
		return client, nil
	}
}

// settle makes lookups until the proxy has learned the round trip and, if it
// batches, has found out by itself that its upstream speaks MQTYPE.
func (p demoProxy) settle(ctx context.Context) error {
	const lookups = 5
	for i := 0; i < lookups || p.discovering(); i++ {
		name := wire.MustName(fmt.Sprintf("n%d.first.lab.example", i))
		if e := measure.Ask(ctx, p, measure.Request{Name: name, Types: []uint16{dns.TypeA}}); e.Err != nil {
			return e.Err
		}
	}
	return nil
}

func (p demoProxy) discovering() bool {
	status := p.Status()
	state := status.Upstreams[0].MQTYPE
	return status.Mode != proxy.Off && state != nil && state.Verdict != capability.Supported
}

func (p demoProxy) Exchange(ctx context.Context, query []byte) ([]byte, error) {
	return p.Proxy.Exchange(ctx, query, proxy.Client{Addr: netip.IPv6Loopback()})
}

func (p demoProxy) Close() error {
	ctx, cancel := context.WithTimeout(context.Background(), demoTime)
	defer cancel()
	return p.Shutdown(ctx)
}

func demoText(r *bench.Result) string {
	var text strings.Builder
	table := tabwriter.NewWriter(&text, 0, 0, 2, ' ', 0)
	same := 0
	for i, stub := range []string{"Stub asks in parallel", "Stub asks one by one"} {
		fmt.Fprintf(table, "%s\texchanges\tpackets\tp50 ms\tp90 ms\tslowest ms\n", stub)
		for _, g := range r.Groups {
			s := g.Summaries[i]
			if s.Lookups == 0 { // the run was interrupted
				continue
			}
			fmt.Fprintf(table, "  %s\t%.2f\t%.2f\t%s\t%s\t%s\n", g.Target,
				s.PerLookup(s.Traffic.Queries), s.PerLookup(s.Traffic.DatagramsSent+s.Traffic.DatagramsReceived),
				report.Time(s.All.P50.Value, r.Method), report.Time(s.All.P90.Value, r.Method), report.Time(slices.Max(s.All.Sorted), r.Method))
			same += s.Agreements[bench.Same]
		}
	}
	table.Flush()
	fmt.Fprintf(&text, "\nExchanges and packets are per name, on the link; times are to all three answers.\n"+
		"%d of the %d lookups got exactly the answers that the resolver gives directly.\n", same, len(r.Samples))
	for _, line := range report.Warnings(r) {
		fmt.Fprintln(&text, line)
	}
	return text.String() + demoClosing
}
