package cli

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestStatusSaysWhereItsAddressComesFrom(t *testing.T) {
	path := filepath.Join(t.TempDir(), "config.toml")
	if err := os.WriteFile(path, nil, 0o600); err != nil {
		t.Fatal(err)
	}
	for want, args := range map[string][]string{
		"-c FILE":               {"status"},
		"has no admin key":      {"status", "-c", path},
		"an address and a port": {"status", "--admin", "5380"},
	} {
		if status, _, stderr := mainOutput(args...); status != exitUsage || !strings.Contains(stderr, want) {
			t.Errorf("%q: exit status %d with %q, want %q", args, status, stderr, want)
		}
	}
}
