package cli

import (
	"flag"
	"fmt"
	"io"
	"slices"
	"strings"
)

// help serves "mqproxy help [COMMAND]".
func help(c console, args []string) error {
	cmd := commands()[0]
	if len(args) > 0 && args[0] != "help" && !strings.HasPrefix(args[0], "-") {
		var err error
		if cmd, err = findCommand(args[0]); err != nil {
			return err
		}
	}
	return printHelp(c.stdout, cmd)
}

// printHelp describes cmd. The default command's help is also the program's,
// so it lists the others.
func printHelp(w io.Writer, cmd command) error {
	var text strings.Builder
	all := commands()
	if cmd.name == all[0].name {
		text.WriteString("mqproxy: a DNS forwarder that merges A, AAAA and HTTPS into one query (RFC 10029)\n\n")
		fmt.Fprintf(&text, "Usage:\n  mqproxy [%s] %s\n  mqproxy COMMAND [ARGUMENT]...\n\nCommands:\n", cmd.name, cmd.args)
		for _, other := range append(all, command{name: "help", summary: "describe a command: mqproxy help COMMAND"}) {
			fmt.Fprintf(&text, "  %-8s %s\n", other.name, other.summary)
		}
	} else {
		fmt.Fprintf(&text, "mqproxy %s: %s\n\n", cmd.name, cmd.summary)
		fmt.Fprintf(&text, "Usage:\n  mqproxy %s\n", strings.TrimSpace(cmd.name+" "+cmd.args))
	}
	text.WriteString(describeFlags(cmd))
	text.WriteString("\nExample:\n")
	for line := range strings.Lines(cmd.example) {
		fmt.Fprintf(&text, "  %s\n", strings.TrimSpace(line))
	}
	_, err := io.WriteString(w, text.String())
	return err
}

func describeFlags(cmd command) string {
	flags := newFlagSet(cmd)
	cmd.setup(flags)
	var text strings.Builder
	flags.VisitAll(func(f *flag.Flag) {
		name := "-" + f.Name
		if len(f.Name) > 1 {
			name = "-" + name
		}
		value, usage := flag.UnquoteUsage(f)
		if !slices.Contains([]string{"", "0", "0s", "false", "[]"}, f.DefValue) {
			usage += " (default " + f.DefValue + ")"
		}
		fmt.Fprintf(&text, "  %s\n      %s\n", strings.TrimSpace(name+" "+value), strings.ReplaceAll(usage, "\n", "\n      "))
	})
	if text.Len() == 0 {
		return ""
	}
	return "\nFlags:\n" + text.String()
}
