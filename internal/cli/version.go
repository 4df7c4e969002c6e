package cli

import (
	"cmp"
	"context"
	"flag"
	"fmt"
	"runtime"
	"runtime/debug"
)

// A release sets these with the linker's -X flag; nothing else writes them.
var version, commit string

func versionCommand() command {
	return command{
		name:    "version",
		summary: "print the version, the commit and the platform",
		example: "mqproxy version",
		setup: func(*flag.FlagSet) func(context.Context, console, []string) error {
			return printVersion
		},
	}
}

func printVersion(_ context.Context, c console, args []string) error {
	if err := refuseArguments("version", args); err != nil {
		return err
	}
	build := "full"
	if small {
		build = "small"
	}
	_, err := fmt.Fprintf(c.stdout, "mqproxy %s (commit %s, %s, %s/%s, %s build)\n",
		programVersion(), programCommit(), runtime.Version(), runtime.GOOS, runtime.GOARCH, build)
	return err
}

// programVersion returns the release's version, or else the one that the Go
// toolchain derived from the repository.
func programVersion() string {
	if info, ok := debug.ReadBuildInfo(); ok && info.Main.Version != "(devel)" {
		return cmp.Or(version, info.Main.Version, "devel")
	}
	return cmp.Or(version, "devel")
}

func programCommit() string {
	var revision, suffix string
	if info, ok := debug.ReadBuildInfo(); ok {
		for _, setting := range info.Settings {
			switch {
			case setting.Key == "vcs.revision":
				revision = setting.Value
			case setting.Key == "vcs.modified" && setting.Value == "true":
				suffix = "+dirty"
			}
		}
	}
	return cmp.Or(commit, revision+suffix, "unknown")
}
