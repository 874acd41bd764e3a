//go:build linux && long

package e2e

import (
	"fmt"
	"maps"
	"os"
	"slices"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"
)

// repaired waits until each machine places its data on just these, and misses no copy.
func repaired(t *testing.T, machines ...*machine) {
	t.Helper()
	for _, m := range machines {
		eventually(t, func() error {
			s := m.status()
			placed := slices.DeleteFunc(s.Members, func(o memberStatus) bool { return !o.Placed })
			if len(placed) != len(machines) || s.UnderReplicated > 0 || slices.ContainsFunc(placed, func(o memberStatus) bool { return !o.Online }) {
				return fmt.Errorf("%s has %d blocks short of copies, on %+v", m.name, s.UnderReplicated, placed)
			}
			return nil
		})
	}
}

func TestLongTwoOfFiveAreDestroyedInTurn(t *testing.T) {
	const soon = "--repair-after=10s"
	needFUSE(t)
	all := []*machine{newMachine(t, "a").mount(soon)}
	for _, name := range []string{"b", "c", "d", "e"} {
		all = append(all, all[0].add(name, "writer", soon))
	}
	files := map[string]string{}
	for range 2 {
		lost, more := all[0], sample(all[0].name, 100)
		lost.writeAll(more)
		lost.sync()
		maps.Copy(files, more)
		lost.destroy()
		all = all[1:]
		repaired(t, all...)
	}
	// Each is started alone, so that it has nothing in memory.
	for _, m := range all {
		m.kill()
	}
	for _, m := range all {
		m.mount().hasAll(files)
		m.kill()
	}
}

func TestLongAllThreeAreReplacedUnderLoad(t *testing.T) {
	needFUSE(t)
	a := newMachine(t, "a").mount()
	old, files := []*machine{a, a.add("b", "admin"), a.add("c", "admin")}, sample("before", 100)
	a.writeAll(files)
	writer, reader := a.add("writer", "writer", "--store-size=0"), a.add("reader", "reader", "--store-size=0")

	var load errgroup.Group
	done := make(chan struct{})
	load.Go(func() error {
		for i := 0; ; i++ {
			name, content := fmt.Sprint("load", i%500), fmt.Sprint(i)+string(noiseBytes(byte(i), i%7*20_000))
			if err := os.WriteFile(writer.path(name), []byte(content), 0o644); err != nil {
				return err
			}
			if err := reader.check(name, content); err != nil {
				return err
			}
			files[name] = content
			select {
			case <-done:
				t.Logf("%d files were written, and read on another machine", i)
				return nil
			case <-time.After(5 * time.Millisecond):
			}
		}
	})
	var fresh []*machine
	for i, goes := range []func(gone *machine){
		func(gone *machine) { gone.ok("leave"); gone.wait() },
		func(gone *machine) { fresh[0].ok("remove", gone.name) },
		func(gone *machine) { gone.kill(); fresh[0].ok("remove", gone.name) },
	} {
		fresh = append(fresh, old[i].add("new"+old[i].name, "admin"))
		goes(old[i])
		fresh[i].sync()
	}
	close(done)
	must(t, load.Wait())

	writer.sync()
	repaired(t, fresh...)
	for _, m := range []*machine{old[1], writer, reader, fresh[0], fresh[1]} {
		m.kill()
	}
	if fresh[2].hasAll(files); fresh[2].status().Conflicts > 0 {
		t.Error("one writer has made conflicts")
	}
}
