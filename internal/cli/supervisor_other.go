//go:build !linux

package cli

func reloadingState() string { return "RELOADING=1" }
