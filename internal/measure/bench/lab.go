package bench

import (
	"fmt"

	"mqproxy/internal/wire"
)

// LabNames returns count different names for the lab's resolver. As on the web,
// some are aliases and some have only an IPv4 address.
func LabNames(count int) []wire.Name {
	kinds := [...]string{"plain", "plain", "alias", "v4"}
	names := make([]wire.Name, count)
	for i := range names {
		names[i] = wire.MustName(fmt.Sprintf("n%d.%s.lab.example", i, kinds[i%len(kinds)]))
	}
	return names
}
