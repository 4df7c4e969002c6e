//go:build small

package cli

// small reports whether this is the build for routers with little flash.
const small = true

func measuringCommands() []command { return nil }
