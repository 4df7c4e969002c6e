//go:build !linux

package tests

import "syscall"

func endWithParent() *syscall.SysProcAttr { return nil }
