// Package testenv holds what the tests of several packages need from their
// surroundings: outside programs and certificates.
package testenv

import (
	"os"
	"os/exec"
	"path/filepath"
	"testing"
)

// Need returns the path of an outside program, or calls Missing.
func Need(t testing.TB, program string) string {
	t.Helper()
	for _, candidate := range []string{program, filepath.Join("/usr/sbin", program)} {
		if path, err := exec.LookPath(candidate); err == nil {
			return path
		}
	}
	Missing(t, program+" is not installed")
	return ""
}

// Missing skips the test for the given reason. With MQPROXY_TEST_ALL set, as in
// CI, it fails the test instead.
func Missing(t testing.TB, reason string) {
	t.Helper()
	if os.Getenv("MQPROXY_TEST_ALL") != "" {
		t.Fatal(reason)
	}
	t.Skip(reason)
}
