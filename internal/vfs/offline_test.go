package vfs_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"p2pfs/consistency"
	"p2pfs/internal/errs"
	"p2pfs/internal/vfs/conflict"
	"p2pfs/sim"
)

// In each pair n0 acts first, and n1 an hour later. In a tree, ~ stands for the mark of n0's conflict copy.
var pairs = []struct{ name, before, first, later, tree string }{
	{"edit, edit", "write f.txt 0", "write f.txt a", "write f.txt b", "f.txt=b f~.txt=a"},
	{"equal edits", "write f 0", "write f same", "write f same", "f=same"},
	{"edits of two links", "write f 0; ln f g; rm f", "write g a", "write g b", "g=b g~=a"},
	{"edit, delete", "write f 0", "write f a", "rm f", "f=a"},
	{"delete, edit", "write f 0", "rm f", "write f b", "f=b"},
	{"delete, delete", "write f 0", "rm f", "rm f", ""},
	{"edit, replace", "write f 0", "write f a", "write tmp b; mv tmp f", "f=b f~=a"},
	{"edit, delete of the tree", "mkdir d; mkdir d/e; write d/e/f 0; write d/g 0", "write d/e/f a", "rm d/e/f; rmdir d/e; rm d/g; rmdir d", "d/ d/e/ d/e/f=a"},
	{"create, create", "mkdir d", "write d/f a; write d/a a", "write d/f b; write d/b b", "d/ d/a=a d/b=b d/f=b d/f~=a"},
	{"equal creates", "mkdir d", "write f same", "write f same", "d/ f=same"},
	{
		"mkdir, mkdir", "write f 0", "mkdir d; mkdir d/e; write d/e/a a; write d/f a", "mkdir d; mkdir d/e; write d/e/b b; write d/f b",
		"f=0 d/ d/e/ d/e/a=a d/e/b=b d/f=b d/f~=a",
	},
	{"create, mkdir", "write f 0", "write x a", "mkdir x; write x/f b", "f=0 x/ x/f=b x~=a"},
	{"renames of a file", "mkdir d; write f 0", "mv f a", "mv f d/b", "a=0 d/ d/b=0"},
	{"equal renames", "write f 0", "mv f g", "mv f g", "g=0"},
	{"renames of a directory", "mkdir d; mkdir e; write d/f 0", "mv d a; write a/g a", "mv d e/b", "e/ e/b/ e/b/f=0 e/b/g=a"},
	{"rename, edit", "mkdir d; write f 0", "mv f d/g", "write f b", "d/ d/g=b"},
	{"rename, delete", "write f 0", "mv f g", "rm f", "g=0"},
	{"rmdir, create inside", "mkdir d", "rmdir d", "write d/f b", "d/ d/f=b"},
	{"move inside, rmdir", "mkdir d; write f 0", "mv f d/f", "rmdir d", "d/ d/f=0"},
	{"moves into each other", "mkdir a; mkdir b; write a/f 0; write b/g 0", "mv a b/a", "mv b a/b", "a/ a/f=0 a/b/ a/b/g=0"},
}

func TestWorkDoneApartMerges(t *testing.T) {
	for seed, p := range pairs {
		for _, restart := range []bool{false, true} {
			t.Run(fmt.Sprint(p.name, "/restart ", restart), func(t *testing.T) {
				run(t, sim.Config{Seed: uint64(seed), Nodes: 2}, func(t *testing.T, w *sim.World, users []*user) {
					a, b := users[0], users[1]
					a.do(p.before)
					a.sync()
					w.Partition(0)
					time.Sleep(20 * time.Second) // each finds the other gone, and then nothing waits
					a.SetSkew(time.Until(time.Date(2026, 12, 25, 18, 0, 0, 0, time.UTC)))
					b.SetSkew(time.Until(time.Date(2026, 12, 25, 19, 0, 0, 0, time.UTC)))
					a.do(p.first)
					b.do(p.later)
					if restart {
						a.Stop()
						b.Kill()
						a.ok(a.Start())
						b.ok(b.Start())
					}
					w.Heal()
					time.Sleep(10 * time.Second)
					for _, u := range []*user{a, b, a} {
						u.sync()
					}
					for _, u := range users {
						copies, err := conflict.Of(u.past()).List(u.ctx)
						if len(copies) != strings.Count(p.tree, "~") || err != nil {
							t.Errorf("n%d lists the copies %v, %v", u.Index, copies, err)
						}
						u.expect(strings.ReplaceAll(p.tree, "~", ".conflict-n0-20261225-180000"))
					}
				})
			})
		}
	}
}

func TestMergingDirectoriesUndoesNoDelete(t *testing.T) {
	run(t, sim.Config{Nodes: 3}, func(_ *testing.T, w *sim.World, u []*user) {
		w.Partition(1)
		u[1].do("mkdir d")
		time.Sleep(time.Second)
		u[0].do("mkdir d; mkdir d/sub; write d/f x; write d/kept x")
		u[0].sync()
		// The others merge the two while this one still works in its own.
		w.Heal()
		w.Partition(0)
		time.Sleep(30 * time.Second)
		u[0].do("rm d/f; rmdir d/sub")
		w.Heal()
		time.Sleep(time.Minute)
		for _, u := range u {
			u.expect("d/ d/kept=x")
		}
	})
}

func TestARevivedFileTakesWritesWhileItsOldHandleIsOpen(t *testing.T) {
	run(t, sim.Config{Nodes: 3}, func(_ *testing.T, w *sim.World, u []*user) {
		u[0].do("write f base")
		u[0].sync()
		old := u[0].open("f")
		w.Partition(0)
		u[0].do("rm f")
		u[1].do("write f edit")
		w.Heal()
		u[0].sync()
		u[0].do("write f later")
		u[0].close(old)
		u[1].expect("f=later")
	})
}

func TestAStrictCloseThatFailsKeepsTheData(t *testing.T) {
	run(t, strictly(distant(2)), func(t *testing.T, _ *sim.World, u []*user) {
		f := u[0].open("f")
		u[1].Stop()
		time.Sleep(10 * time.Second)
		u[0].ok(f.Write(u[0].ctx, []byte("new"), 0))
		u[0].fails("close", errs.Unreachable, f.Flush(u[0].ctx))
		if u[0].ok(f.Release(u[0].ctx)); u[0].Node().Status().Safe {
			t.Error("status calls it safe to switch off")
		}
		u[0].Stop()
		each(u, func(u *user) { u.ok(u.Start()) })
		u[0].sync()
		u[1].expect("f=new")
	})
}

func TestStatusWritesNothing(t *testing.T) {
	run(t, distant(2), func(t *testing.T, w *sim.World, u []*user) {
		u[0].do("write f base")
		w.Partition(0)
		each(u, func(u *user) { u.do(fmt.Sprint("write f edit", u.Index)) })
		w.Heal()
		each(u, (*user).sync)
		found, err := u[0].Node().Conflicts(u[0].ctx)
		if err != nil || len(found) != 1 {
			t.Fatalf("the conflicts are %v, %v", found, err)
		}
		u[0].do("rm " + found[0].Path)
		u[0].sync()
		stored := u[0].Node().DHT.Stats().SentBytes
		if s := u[0].Node().Status(); s.Conflicts != 0 || s.PendingWrites != 0 || u[0].Node().DHT.Stats().SentBytes-stored > 400 {
			t.Errorf("status has %d conflicts and %d pending writes, and sent %d bytes", s.Conflicts, s.PendingWrites, u[0].Node().DHT.Stats().SentBytes-stored)
		}
	})
}

// reviveAndDrain has an edit bring back the deleted file f, and then takes that edit from it.
func reviveAndDrain(w *sim.World, u []*user, edit string) {
	u[0].doEach("write f base")
	w.Partition(0)
	u[0].do("rm f")
	u[1].do("write f " + edit)
	w.Heal()
	u[0].sync()
	u[0].expect("f=" + edit)
	// This is what a merge leaves if another node has meanwhile moved the edit to a copy.
	drain := func(_ *consistency.Tx, e []*consistency.Edit) ([][]*consistency.Edit, error) {
		e[0].Contents = nil
		return [][]*consistency.Edit{e}, nil
	}
	u[0].ok(second(u[0].past().Tree().Apply(u[0].ctx, []consistency.Want{{ID: u[0].id("f")}}, drain)))
	u[0].sync()
	time.Sleep(time.Minute)
}

func TestARevivedFileWhoseEditWentToAConflictCopyDoesNotShowEmpty(t *testing.T) {
	run(t, sim.Config{Nodes: 3}, func(_ *testing.T, w *sim.World, u []*user) {
		reviveAndDrain(w, u, "edit")
		for _, u := range u {
			u.expect("")
		}
		u[1].doEach("write f new")
		u[0].expect("f=new")
	})
}
