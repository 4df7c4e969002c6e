package capability_test

import (
	"fmt"
	"time"

	"mqproxy/capability"
)

func Example() {
	store := capability.Open("", nil) // a directory would make the verdicts last
	defer store.Close()

	tracker := store.Tracker("udp://192.0.2.53:53", "mqtype")
	if now := time.Now(); tracker.StartProbe(now, time.Hour) {
		// Here a query with the option goes out, and its reply lacks the option.
		tracker.Observe(capability.Ignores, now)
	}
	state := tracker.State()
	fmt.Println(state.Verdict, state.Cause)
	// Output: unsupported ignores
}
