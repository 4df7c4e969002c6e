//go:build small

package listen

import (
	"strings"
	"testing"

	"mqproxy/internal/address"
)

func (r *rig) dohClient(address.Address) client { panic("this build has no DoH") }

func TestTheSmallBuildRefusesDoH(t *testing.T) {
	if _, err := newRig(t).Open(must(address.Parse("https://127.0.0.1:0"))); err == nil || !strings.Contains(err.Error(), "no DoH") {
		t.Errorf("error %v", err)
	}
}
