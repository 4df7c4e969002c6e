// Package spelling finds the word that a mistyped one was meant to be.
package spelling

// Nearest returns the known word that takes the fewest edits to reach from
// word; of equals, the first.
func Nearest(word string, known []string) string {
	nearest, least := "", 0
	for i, candidate := range known {
		if d := distance(word, candidate); i == 0 || d < least {
			nearest, least = candidate, d
		}
	}
	return nearest
}

// distance counts the insertions and deletions between a and b. A substitution
// is both, so that a short unrelated word does not beat one that contains the
// other.
func distance(a, b string) int {
	common := make([]int, len(b)+1) // the longest common subsequence with each prefix of b
	for i := range len(a) {
		diagonal := 0
		for j := range len(b) {
			above := common[j+1]
			if a[i] == b[j] {
				common[j+1] = diagonal + 1
			} else {
				common[j+1] = max(above, common[j])
			}
			diagonal = above
		}
	}
	return len(a) + len(b) - 2*common[len(b)]
}
