package vfs_test

import (
	"fmt"
	"slices"
	"testing"

	"p2pfs/internal/errs"
	"p2pfs/internal/vfs"
	"p2pfs/sim"
)

func TestGoingThroughADirectorySharesRoundTrips(t *testing.T) {
	const files = 200
	run(t, distant(3), func(t *testing.T, _ *sim.World, u []*user) {
		u[0].do("mkdir d")
		for i := range files {
			u[0].put(fmt.Sprintf("d/%03d", i), "text")
		}
		u[0].sync()
		spent := took(func() {
			for i := range files {
				u[1].has(fmt.Sprintf("d/%03d", i), "text")
			}
		})
		if trips := spent / (2 * oneWay); trips > 12 {
			t.Errorf("reading %d files took %d round trips", files, trips)
		}
		spent = took(func() {
			for i := range files {
				u[1].ok(u[1].unlink(fmt.Sprintf("d/%03d", i)))
			}
		})
		if trips := spent / (2 * oneWay); trips > 30 {
			t.Errorf("removing %d files took %d round trips", files, trips)
		}
	})
}

func TestASpillThatTheDiskRefusesLosesNothing(t *testing.T) {
	run(t, distant(3), func(t *testing.T, _ *sim.World, u []*user) {
		w, want := u[0], noise(12<<20)
		f := w.open("big")
		w.sync()
		free, err := w.Disk().Free()
		w.ok(err)
		w.Disk().Capacity = 1<<40 - free + 100_000
		var written, refusals int
		for piece := range slices.Chunk([]byte(want), 1<<20) {
			if err := f.Write(w.ctx, piece, int64(written)); err != nil {
				refusals++
				w.fails("a write", errs.NoSpace, err)
				w.fails("fsync", errs.NoSpace, f.Sync(w.ctx))
				if got, err := w.readAll(f); err != nil || got != want[:written] {
					t.Errorf("read %d of the %d bytes written: %v", len(got), written, err)
				}
				w.Disk().Capacity = 0
				w.ok(f.Write(w.ctx, piece, int64(written)))
			}
			written += len(piece)
		}
		if w.close(f); refusals != 1 {
			t.Errorf("%d writes were refused", refusals)
		}
		w.sync()
		w.Crash()
		u[1].has("big", want)
	})
}

func TestOnlyALeasedListingMayBeCached(t *testing.T) {
	run(t, distant(3), func(t *testing.T, _ *sim.World, u []*user) {
		u[0].do("mkdir d")
		id := u[1].id("d")
		leased := func() *vfs.Listing { return u[1].fs().Leased(u[1].ctx, id) }
		before := leased()
		if u[0].put("d/f", ""); before == nil || leased() != nil {
			t.Fatal("the listing doesn't follow its lease")
		}
		if u[1].has("d/f", ""); leased().Version() == before.Version() {
			t.Error("the listing's version stays when a name is added")
		}
	})
}
