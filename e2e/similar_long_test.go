//go:build linux && long

package e2e

import (
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

// It takes 10 GB of disk.
func TestLongSimilar(t *testing.T) {
	const files, size, edits = 1000, 10_000_000, 5
	a, data := founder(t), make([]byte, size)
	fill := func(seed int) {
		_, err := rand.NewChaCha8([32]byte{byte(seed), byte(seed >> 8)}).Read(data)
		must(t, err)
	}
	for i := range files {
		fill(i)
		must(t, os.WriteFile(a.path(fmt.Sprint(i)), data, 0o644))
	}
	outside := filepath.Join(t.TempDir(), "copy")
	for i := 0; i < files; i += 50 {
		fill(i)
		random, edited := rand.New(rand.NewPCG(uint64(i), 0)), slices.Clone(data)
		for range edits {
			edited = slices.Insert(edited, random.IntN(size), []byte("an edit")...)
		}
		must(t, os.WriteFile(outside, edited, 0o644))
		if got := a.ok("search", "--similar", outside); !strings.HasPrefix(got, a.path(fmt.Sprint(i))+"\n") {
			t.Errorf("a copy of %d is like %q", i, got)
		}
	}
}
