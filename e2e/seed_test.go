//go:build linux

package e2e

import (
	"encoding/json"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
)

// seeded returns how many of a file's bytes its recipe covers, and how many of them are in a seed.
func (m *machine) seeded(name string) (covered, seeded int) {
	m.t.Helper()
	var recipe struct {
		Chunks []struct {
			Length int
			Seeded bool
		}
	}
	must(m.t, json.Unmarshal([]byte(m.ok("recipe", m.path(name), "--json")), &recipe))
	for _, c := range recipe.Chunks {
		if covered += c.Length; c.Seeded {
			seeded += c.Length
		}
	}
	return covered, seeded
}

func TestReadsTakeChunksFromASeed(t *testing.T) {
	const size = 6 << 20
	a := founder(t)
	storage := a.add("storage", "storage")
	laptop := a.add("laptop", "reader", "--store-size", "0")
	above := filepath.Dir(laptop.dir) // has its mount and its home too
	contents := map[string]string{"same": string(noiseBytes(1, size)), "changed": string(noiseBytes(2, size))}
	for name, content := range contents {
		func() {
			// Another test's child would close the file halfway, which ends a chunk there.
			syscall.ForkLock.RLock()
			defer syscall.ForkLock.RUnlock()
			a.write(name, content)
		}()
		must(t, os.WriteFile(filepath.Join(above, "old \xff "+name), []byte(content), 0o600))
	}
	a.sync()
	if _, stderr, status := laptop.run("seed", above); status != 0 || !strings.Contains(stderr, "Seeded 2 files") {
		t.Fatalf("exit %d: %s", status, stderr)
	}
	laptop.stop()
	laptop.mount().sees(3)
	if covered, seeded := laptop.seeded("same"); covered != size || seeded != size {
		t.Errorf("the recipe covers %d bytes, and %d are seeded", covered, seeded)
	}
	before := laptop.status().ReceivedBytes
	laptop.has("same", contents["same"])
	if got := laptop.status().ReceivedBytes - before; got > size/20 {
		t.Errorf("it received %d bytes", got)
	}
	must(t, os.WriteFile(filepath.Join(above, "old \xff changed"), noiseBytes(3, size), 0o600))
	laptop.has("changed", contents["changed"])

	if _, stderr, status := storage.run("seed", above); status != 1 || !strings.Contains(stderr, "no key") {
		t.Errorf("on a storage-only member, exit %d: %s", status, stderr)
	}
}
