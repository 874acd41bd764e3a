package vfs_test

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"p2pfs/consistency"
	"p2pfs/inode"
	"p2pfs/internal/errs"
	"p2pfs/internal/member"
	"p2pfs/internal/store"
	"p2pfs/internal/vfs"
	"p2pfs/sim"
	"p2pfs/sim/topology"
)

// withReader is three writers, and a member that only reads.
func withReader(delay time.Duration) sim.Config {
	return sim.Config{
		Nodes: 4, Topology: topology.Constant{Delay: delay},
		Role: func(i int) member.Role { return []member.Role{member.Writer, member.Reader}[i/3] },
	}
}

// namesIn lists a directory in small pages.
func (u *user) namesIn(dir vfs.ID) (names []string) {
	u.t.Helper()
	l, err := u.fs().OpenDir(u.ctx, dir)
	u.ok(err)
	for after := ""; ; after = names[len(names)-1] {
		page, err := l.Next(u.ctx, after, 7)
		if u.ok(err); len(page) == 0 {
			return names
		}
		for _, e := range page {
			names = append(names, e.Name)
		}
	}
}

func TestASlowMergeOfTwoDirectoriesHidesNoName(t *testing.T) {
	run(t, withReader(100*time.Millisecond), func(t *testing.T, w *sim.World, u []*user) {
		const files = 60
		u[0].sync()
		w.Partition(0)
		var all []string
		for _, each := range u[:2] {
			each.ok(each.mkdir("d"))
			for i := range files {
				all = append(all, fmt.Sprintf("%d-%02d", each.Index, i))
				each.ok(each.copyIn("d/"+all[len(all)-1], "x"))
			}
		}
		// A program on each machine is inside already, and never looks at the parent again.
		var inside []vfs.ID
		for _, each := range u {
			inside = append(inside, each.id("d"))
		}
		w.Heal()
		// Until the merge begins, a program may see just its own side.
		halfway, begun := 0, make([]bool, len(u))
		for start := time.Now(); time.Since(start) < 2*time.Minute; time.Sleep(time.Second) {
			for i, each := range u {
				own := all[min(i, 1)*files:][:files]
				got := each.namesIn(inside[i])
				if begun[i] = begun[i] || !slices.Equal(got, own); begun[i] && !slices.Equal(got, all) {
					t.Fatalf("after %v n%d lists %d of %d names", time.Since(start), i, len(got), len(all))
				}
				if begun[i] && each.fs().Leased(each.ctx, inside[0]) == nil {
					halfway++
				}
				for _, name := range []string{got[0], got[len(got)/2], got[len(got)-1]} {
					_, err := each.fs().Lookup(each.ctx, inside[i], name)
					each.ok(err)
				}
			}
		}
		if slices.Contains(begun, false) || halfway < 2 {
			t.Errorf("the merge was seen by %v, and halfway %d times", begun, halfway)
		}
		if u[3].fs().Leased(u[3].ctx, u[3].id("d")) == nil {
			t.Error("the merged directory can't be cached")
		}
	})
}

func TestAMergeThatStopsOnAnErrorHidesNoName(t *testing.T) {
	run(t, withReader(time.Millisecond), func(t *testing.T, w *sim.World, u []*user) {
		u[0].sync()
		w.Partition(0)
		for i, names := range [][]string{{"b", "sub/x"}, {"a", "lost", "sub/y", "z"}} {
			u[i].ok(u[i].mkdir("d"))
			u[i].ok(u[i].mkdir("d/sub"))
			for _, name := range names {
				u[i].put("d/"+name, name)
			}
		}
		lost := u[1].id("d/lost")
		time.Sleep(time.Minute)
		for _, each := range u[1:] {
			each.Stop()
		}
		for _, each := range u[1:] {
			var b store.Batch
			b.Delete(store.Versions.Key(lost[:]))
			b.Delete(store.ReplicaPKB.Key(lost[:]))
			each.ok(store.Commit(each.Disk(), &b))
			each.ok(each.Start())
		}
		w.Heal()
		time.Sleep(time.Minute)
		for _, each := range u {
			got := slices.Concat(each.namesIn(each.id("d")), each.namesIn(each.id("d/sub")))
			if !slices.Equal(got, []string{"a", "b", "lost", "sub", "z", "x", "y"}) {
				t.Errorf("n%d lists %q", each.Index, got)
			}
			for _, name := range []string{"a", "b", "sub/x", "sub/y", "z"} {
				each.has("d/"+name, name)
			}
		}
		u[0].fails("mkdir of a name in either directory", errs.Exist, u[0].mkdir("d/z"))
		u[0].fails("renaming half of it", errs.Unreachable, u[0].rename("d", "e", vfs.RenameFlags{}))
		u[0].ok(u[0].unlink("d/b"))
		u[0].ok(u[0].rename("d/z", "d/sub/z", vfs.RenameFlags{}))
		if got := u[3].namesIn(u[3].id("d")); !slices.Equal(got, []string{"a", "lost", "sub"}) {
			t.Errorf("after changes it lists %q", got)
		}
		u[3].has("d/sub/z", "z")
	})
}

// regroup parts the machines into sides, and lets them notice.
func regroup(w *sim.World, sides ...[]int) {
	w.Heal()
	for _, side := range sides {
		w.Partition(side...)
	}
	time.Sleep(20 * time.Second)
}

// blockMerge gives a directory a first entry whose inode nobody has, so that no entry can be moved out of it.
func (u *user) blockMerge(dir string) {
	u.t.Helper()
	v, err := u.Node().Volume()
	u.ok(err)
	u.ok(second(v.Tree().Apply(u.ctx, []consistency.Want{{ID: u.id(dir)}},
		func(_ *consistency.Tx, e []*consistency.Edit) ([][]*consistency.Edit, error) {
			e[0].SetNamed("0", inode.Only(e[0].Stamp, inode.Entry{ID: vfs.ID{1}, Type: vfs.TypeFile}))
			return [][]*consistency.Edit{e}, nil
		})))
}

func TestEntriesThatAMergeDidNotKnowOfStayInSight(t *testing.T) {
	// n0, n1 and n2 make a directory each, in that order. n4 knows of n1's, and n3 of n2's.
	for name, meetings := range map[string][][][]int{
		"both into the oldest":            {{{0, 1, 3, 4}}},
		"one into the next":               {{{1, 3}, {0}, {4}}, {{0, 1, 3, 4}}},
		"into one that is merged as well": {{{1, 3}, {0, 4}}, {{0, 1, 3, 4}}},
	} {
		t.Run(name, func(t *testing.T) {
			run(t, sim.Config{Nodes: 5, Settings: member.Settings{Replicas: 5}}, func(t *testing.T, w *sim.World, u []*user) {
				u[0].sync()
				regroup(w, []int{0}, []int{1, 4})
				for i, script := range []string{"mkdir d; put d/a a", "mkdir d; put d/b b", "mkdir d; put d/c c; put d/gone x"} {
					u[i].do(script)
					time.Sleep(time.Second)
				}
				regroup(w, []int{0}, []int{1, 4}, []int{2})
				u[2].do("put d/late late; put d/later x")
				u[2].blockMerge("d")
				for _, sides := range meetings {
					regroup(w, append(sides, []int{2})...)
					for _, side := range sides {
						u[side[0]].namesIn(u[side[0]].id("d"))
					}
				}
				u[0].do("rm d/gone; mv d e; mkdir empty")
				regroup(w)

				own, dir := u[2], u[2].id("e")
				if got := own.namesIn(dir); !slices.Equal(got, []string{"0", "a", "b", "c", "late", "later"}) {
					t.Fatalf("n2 lists %q", got)
				}
				if own.fs().Leased(own.ctx, dir) != nil {
					t.Error("a part of the directory may be cached")
				}
				own.has("e/late", "late")
				own.do("rm e/a; rm e/b; rm e/c; rm e/later")
				own.fails("rmdir", errs.NotEmpty, own.rmdir("e"))
				own.fails("a rename over it", errs.NotEmpty, own.rename("empty", "e", vfs.RenameFlags{}))
				own.do("mv e/late out")
				u[0].has("out", "late")
				if got := own.namesIn(dir); !slices.Equal(got, []string{"0"}) {
					t.Errorf("after changes n2 lists %q", got)
				}
			})
		})
	}
}
