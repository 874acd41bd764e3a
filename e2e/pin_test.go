//go:build linux

package e2e

import (
	"crypto/rand"
	"encoding/json"
	"fmt"
	"os"
	"strings"
	"testing"
)

func TestAPinnedTreeReadsWholeWithEveryOtherNodeOff(t *testing.T) {
	a := founder(t)
	server := a.add("server", "storage")
	laptop := a.add("laptop", "writer", "--store-size", "0", "--cache-size", "4MiB")
	files := map[string]string{}
	write := func(name string, size int) {
		data := make([]byte, size)
		_, _ = rand.Read(data)
		files[name] = string(data)
		a.write(name, files[name])
	}
	must(t, os.MkdirAll(a.path("work/thesis/notes"), 0o755))
	for i := range 50 {
		write(fmt.Sprint("work/thesis/notes/", i), 100+500*i)
	}
	write("work/thesis/data", 1<<20)
	a.write("film", strings.Repeat(rand.Text(), 250_000))

	if _, stderr, status := laptop.run("pin", laptop.dir); status != 1 || !strings.Contains(stderr, "--cache-size") {
		t.Errorf("pinning too much: exit %d, %s", status, stderr)
	}
	for _, args := range [][]string{{"pin", laptop.path("absent")}, {"pin", laptop.home}, {"unpin", laptop.path("work")}} {
		if _, stderr, status := laptop.run(args...); status != 1 || !strings.Contains(stderr, args[1]) {
			t.Errorf("%v: exit %d, %s", args, status, stderr)
		}
	}
	if out := laptop.ok("pin", laptop.path("work/thesis")); !strings.Contains(out, "files: 51") {
		t.Errorf("pin said %q", out)
	}
	write("work/thesis/later", 300_000)
	a.sync()
	laptop.sync()
	for i := range 6 {
		name := fmt.Sprint("other", i)
		write(name, 1<<20)
		laptop.has(name, files[name])
		delete(files, name)
	}

	a.stop()
	server.stop()
	laptop.kill()
	laptop.mount()
	for name, want := range files {
		laptop.has(name, want)
	}
	if names, err := os.ReadDir(laptop.path("work/thesis/notes")); len(names) != 50 {
		t.Errorf("listed %d names: %v", len(names), err)
	}
	if _, err := os.ReadFile(laptop.path("other0")); err == nil {
		t.Error("the cache has evicted nothing")
	}
	laptop.write("work/thesis/notes/1", "written alone")
	eventually(t, func() error {
		var pins []struct{ Path, State string }
		must(t, json.Unmarshal([]byte(laptop.ok("pins", "--json")), &pins))
		if len(pins) != 1 || pins[0].Path != laptop.path("work/thesis") || pins[0].State != "offline" {
			return fmt.Errorf("the pins are %+v", pins)
		}
		return nil
	})

	a.mount()
	server.start("serve")
	laptop.sees(3)
	laptop.sync()
	a.has("work/thesis/notes/1", "written alone")
	if laptop.ok("unpin", laptop.path("work/thesis")); strings.TrimSpace(laptop.ok("pins", "--json")) != "[]" {
		t.Error("it is still pinned")
	}
}
