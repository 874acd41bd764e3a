package sim

import (
	"errors"
	"fmt"
	"testing"
	"testing/synctest"
	"time"

	"p2pfs/internal/errs"
	"p2pfs/internal/member"
	"p2pfs/internal/vfs"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func TestWhatOneMachineMakesAnotherSeesAfterRestarts(t *testing.T) {
	for _, cfg := range []Config{{Nodes: 1}, {Nodes: 5}, {Nodes: 100, LaidOut: true}} {
		for _, routed := range []bool{false, true} {
			cfg.Settings.Routed, cfg.SyncDelay = routed, time.Millisecond
			cfg.Role = func(i int) member.Role { return []member.Role{member.Writer, member.Storage}[min(i-1, 1)] }
			t.Run(fmt.Sprint(cfg.Nodes, " nodes, routed ", routed), func(t *testing.T) {
				synctest.Test(t, func(t *testing.T) {
					w := must(New(cfg))
					defer w.Close()
					writer, reader := w.Machines[0], w.Machines[min(1, cfg.Nodes-1)]
					for i, end := range []func(){writer.Stop, writer.Kill, writer.Crash} {
						fs, name := must(writer.FS(vfs.Options{})), fmt.Sprint("dir", i)
						made := must(fs.Make(t.Context(), fs.Root(), name, vfs.Spec{Mode: vfs.TypeDir}))
						if err := fs.SyncDir(t.Context(), fs.Root()); err != nil {
							t.Fatal(err)
						}
						end()
						if _, err := writer.FS(vfs.Options{}); !errors.Is(err, errs.Unreachable) {
							t.Errorf("a machine that is off gave %v", err)
						}
						if err := writer.Start(); err != nil {
							t.Fatal(err)
						}
						fs = must(reader.FS(vfs.Options{}))
						if found, err := fs.Lookup(t.Context(), fs.Root(), name); err != nil || found.ID != made.ID {
							t.Errorf("%s is %v, %v", name, found.ID, err)
						}
					}
				})
			})
		}
	}
}

func TestBubblesFollowEachOtherInVirtualTime(t *testing.T) {
	for range 3 {
		var slept time.Duration
		Bubble(func() {
			start := time.Now()
			time.Sleep(24 * time.Hour)
			slept = time.Since(start)
		})
		if slept != 24*time.Hour {
			t.Errorf("slept %v", slept)
		}
	}
}
