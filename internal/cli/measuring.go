//go:build !small

package cli

// small reports whether this is the build for routers with little flash.
const small = false

// measuringCommands lists the commands that the small build leaves out.
func measuringCommands() []command {
	return []command{
		// One command to a line.
		queryCommand(),
		probeCommand(),
		benchCommand(),
		demoCommand(),
	}
}
