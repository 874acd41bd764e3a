package vfs_test

import (
	"fmt"
	"testing"

	"p2pfs/block/pkb"
	"p2pfs/internal/errs"
	"p2pfs/internal/vfs"
	"p2pfs/sim"
)

func (u *user) past() *vfs.Volume {
	v, err := u.Node().Past()
	u.ok(err)
	return v
}

func (u *user) snapshot(name string) {
	u.t.Helper()
	u.ok(second(u.past().TakeSnapshot(u.ctx, name)))
}

func TestSnapshotVersionsAreRootsUntilDeleted(t *testing.T) {
	run(t, sim.Config{Nodes: 3}, func(t *testing.T, w *sim.World, u []*user) {
		roots := func() (map[vfs.ID]int, error) {
			found := map[vfs.ID]int{}
			return found, u[1].past().SnapshotVersions(u[1].ctx, func(id pkb.ID, _ pkb.Hash) { found[id]++ })
		}
		if found, err := roots(); len(found) > 0 || err != nil {
			t.Fatalf("with no snapshot: %v, %v", found, err)
		}
		const files = 300 // more than fit in an inode
		u[0].do("mkdir d; write gone x; rm gone")
		for i := range files {
			u[0].do(fmt.Sprintf("put d/%d x", i))
		}
		u[0].snapshot("one")
		u[2].fails("a second of the name", errs.Exist, second(u[2].past().TakeSnapshot(u[2].ctx, "one")))
		u[2].snapshot("one.b")
		if found, err := roots(); len(found) != files+2 || found[u[0].id("d/7")] != 2 || err != nil {
			t.Errorf("%d inodes, d/7 %d times, %v", len(found), found[u[0].id("d/7")], err)
		}
		u[2].ok(u[2].past().DeleteSnapshot(u[2].ctx, "one"))
		u[2].fails("deleting it again", errs.NotExist, u[2].past().DeleteSnapshot(u[2].ctx, "one"))
		if found, err := roots(); found[u[0].id("d/7")] != 1 || err != nil {
			t.Errorf("after a delete, d/7 %d times, %v", found[u[0].id("d/7")], err)
		}
		w.Partition(1)
		u[1].fails("roots from a minority", errs.Unreachable, second(roots()))
	})
}
