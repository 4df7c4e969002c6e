//go:build small

package admin

import (
	"strings"
	"testing"
)

func TestSmallBuildExplainsTheMissingPage(t *testing.T) {
	if status, _, body := roundTrip(t, start(t, busyStatus), get("/", "localhost")); status != 404 || !strings.Contains(body, "mqproxy status") {
		t.Errorf("got %d %q", status, body)
	}
}
