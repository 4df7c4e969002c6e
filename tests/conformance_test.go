package tests

import (
	"io/fs"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
)

func TestDocsNameOnlyTestsThatExist(t *testing.T) {
	const name = `((?:Test|Fuzz)[A-Z]\w*)`
	declaration, mention := regexp.MustCompile(`(?m)^func `+name+`\(`), regexp.MustCompile(`\b`+name)
	declared, mentioned := map[string]bool{}, map[string]string{}
	err := filepath.WalkDir("..", func(path string, entry fs.DirEntry, err error) error {
		switch {
		case err != nil:
			return err
		case entry.IsDir() && path != ".." && strings.HasPrefix(entry.Name(), "."):
			return filepath.SkipDir
		case strings.HasSuffix(path, "_test.go"):
			for _, match := range declaration.FindAllStringSubmatch(readFile(t, path), -1) {
				declared[match[1]] = true
			}
		case filepath.Ext(path) == ".md":
			for _, test := range mention.FindAllString(readFile(t, path), -1) {
				mentioned[test] = path
			}
		}
		return nil
	})
	if err != nil || len(mentioned) == 0 {
		t.Fatalf("the docs name %d tests: %v", len(mentioned), err)
	}
	for test, path := range mentioned {
		if !declared[test] {
			t.Errorf("%s names %s, which does not exist", path, test)
		}
	}
}
