package tests

import (
	"os"
	"os/exec"
	"strings"
	"testing"

	"mqproxy/internal/testenv"
)

// namespaceVariable is set for a test that runs in namespaces of its own.
const namespaceVariable = "MQPROXY_TEST_NAMESPACE"

func inNamespace() bool { return os.Getenv(namespaceVariable) != "" }

// canUnshare reports whether this user can make network and mount namespaces.
func canUnshare() bool { return exec.Command("unshare", "--net", "--mount", "true").Run() == nil }

// enterNamespace runs a top-level test again in network and mount namespaces
// of its own, where it has every port and no packet can leave. It reports true
// in that second run; in the first, the test has nothing left to do.
func enterNamespace(t *testing.T) bool {
	t.Helper()
	ip := testenv.Need(t, "ip")
	if inNamespace() {
		mustRun(t, "", ip, "link", "set", "lo", "up")
		return true
	}
	if !canUnshare() {
		testenv.Missing(t, "a network namespace needs Linux and root")
	}
	program(t)
	output := mustRun(t, "", "unshare", "--net", "--mount", "env", namespaceVariable+"=1",
		os.Args[0], "-test.v", "-test.run=^"+t.Name()+"$")
	if strings.Contains(output, "--- SKIP: "+t.Name()+" ") {
		t.Skip(output)
	}
	t.Log(output)
	return false
}

// mountOver replaces a file's content for the programs in the test's namespace.
func mountOver(t *testing.T, path, text string) {
	t.Helper()
	if !inNamespace() {
		t.Fatal("a mount outside the test's namespace would change the machine")
	}
	mustRun(t, "", "mount", "--bind", writeFile(t, t.TempDir(), "file", text), path)
}
