package cli

import (
	"context"
	"crypto/tls"
	"flag"
	"os"
	"os/signal"
	"runtime/debug"
	"syscall"

	"mqproxy/internal/config"
	"mqproxy/proxy"
)

const configArgs = "[-c FILE] [-l ADDR]... [-u ADDR]..."

// gcPercent is half of Go's default, to fit a router under a flood. Collections
// are cheap, as the cache has no pointers.
const gcPercent = 50

// configFlags say where the settings of serve and check come from.
type configFlags struct {
	path              string
	listen, upstreams []string
}

func defineConfigFlags(flags *flag.FlagSet) *configFlags {
	f := new(configFlags)
	appendTo := func(list *[]string) func(string) error {
		return func(value string) error { *list = append(*list, value); return nil }
	}
	flags.StringVar(&f.path, "c", "", "read the settings from the TOML `FILE`; without it, no file is read")
	flags.Func("l", "listen on `ADDR`, in place of the file's list; repeatable (default 127.0.0.1:5300)\n"+
		"An address is [scheme://]host[:port], with udp, tcp, tls, quic or https as the scheme.", appendTo(&f.listen))
	flags.Func("u", "forward to `ADDR`, in place of the file's upstreams; repeatable (default system)", appendTo(&f.upstreams))
	return f
}

// settings are a checked config with the contents of the files that it names.
type settings struct {
	*config.Config
	options proxy.Options
	tls     *tls.Config // nil if no listener is encrypted
}

func (f *configFlags) load() (settings, error) {
	c, err := config.Load(f.path)
	if err != nil {
		return settings{}, usageError{err}
	}
	if err := c.Override(f.listen, f.upstreams); err != nil {
		return settings{}, usageError{err}
	}
	options, serverTLS, err := c.Prepare()
	if err != nil {
		return settings{}, usageError{err}
	}
	return settings{c, options, serverTLS}, nil
}

func serveCommand() command {
	return command{
		name:    "serve",
		args:    configArgs,
		summary: "forward DNS queries (the default); SIGHUP reloads, SIGTERM drains and exits",
		example: "mqproxy -l 127.0.0.1:5300 -u tls://192.0.2.53\nmqproxy -c /etc/mqproxy/config.toml",
		setup: func(flags *flag.FlagSet) func(context.Context, console, []string) error {
			source := defineConfigFlags(flags)
			return func(ctx context.Context, c console, args []string) error {
				if err := refuseArguments("serve", args); err != nil {
					return err
				}
				// Before any listener opens: whoever sees it open may signal at once.
				reload := make(chan os.Signal, 1)
				signal.Notify(reload, syscall.SIGHUP)
				defer signal.Stop(reload)
				signal.Ignore(syscall.SIGPIPE) // a log's reader that exits must not take DNS with it
				if os.Getenv("GOGC") == "" {
					debug.SetGCPercent(gcPercent)
				}
				manager, err := findSupervisor()
				if err != nil {
					return err
				}
				return serve(ctx, c, source, manager, reload)
			}
		},
	}
}

// serve runs the proxy until ctx ends.
func serve(ctx context.Context, c console, source *configFlags, manager supervisor, reload <-chan os.Signal) error {
	first, err := source.load()
	if err != nil {
		return err
	}
	s := newService(c.stderr, first, manager.sockets)
	defer s.stop()
	if err := s.apply(first); err != nil {
		return err
	}
	s.logger.Info("ready", "version", programVersion())
	for {
		manager.notify(s.logger, "READY=1")
		select {
		case <-ctx.Done():
			manager.notify(s.logger, "STOPPING=1")
			s.logger.Info("stopping")
			return nil
		case <-reload:
			manager.notify(s.logger, reloadingState())
			s.reload(source)
		}
	}
}
