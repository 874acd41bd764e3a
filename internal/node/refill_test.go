package node_test

import (
	"slices"
	"testing"
	"time"

	"p2pfs/internal/errs"
	"p2pfs/internal/member"
	"p2pfs/internal/store"
	"p2pfs/internal/vfs"
	"p2pfs/sim"
)

// setbacks are the ways for a disk to lose what it gets between the call and that of the result.
var setbacks = map[string]func(*sim.Machine) func(){
	"wiped": func(m *sim.Machine) func() { return func() { check(m.Wipe()) } },
	"restored from a running node": func(m *sim.Machine) func() {
		backup := m.Backup()
		return func() { m.Restore(backup) }
	},
	"restored from a stopped node": func(m *sim.Machine) func() {
		m.Stop()
		backup := m.Backup()
		check(m.Start())
		return func() { m.Restore(backup) }
	},
}

func TestADiskThatWentBackDoesNotCountUntilItIsRefilled(t *testing.T) {
	for name, prepare := range setbacks {
		t.Run(name, func(t *testing.T) {
			// The last machine stores nothing, but remembers the others' disks.
			withFleet(t, 4, member.Settings{Strict: true}, map[int]int64{3: 0}, func(f *fleet, m []*sim.Machine) {
				f.add(m[0], 3)
				setBack := prepare(m[1])
				m[2].Crash()
				f.add(m[0], 3)
				time.Sleep(5 * time.Second)
				m[0].Crash()
				setBack()
				check(m[2].Start())
				for range 2 { // a restart doesn't make it forget
					m[1].Kill()
					check(m[1].Start())
					time.Sleep(settling)
					fs := must(m[3].FS(vfs.Options{}))
					if _, err := fs.Lookup(f.Context(), fs.Root(), "f5"); errs.KindOf(err) != errs.Unreachable {
						f.Fatalf("with the only copy off, a lookup gave %v", err)
					}
					f.says(m[2], "n1 came back with an empty or older disk")
				}
				check(m[0].Start())
				f.sync(m[1], m[2])
				f.copies(3)
				m[0].Crash()
				time.Sleep(10 * time.Second)
				f.reads(m[3])
				// It votes again, too.
				f.sync(must(f.Join(member.Writer)))
			})
		})
	}
}

func TestAnOrdinaryRestartIsNoRefill(t *testing.T) {
	withFleet(t, 3, member.Settings{}, nil, func(f *fleet, m []*sim.Machine) {
		for i := range 12 {
			f.add(m[0], 1)
			time.Sleep(time.Duration(i) * 300 * time.Millisecond)
			[]func(){m[1].Crash, m[1].Kill, m[1].Stop}[i%3]()
			if check(m[1].Start()); sees(m[1], m[1]).Refilling {
				f.Fatalf("restart %d is taken for an older disk", i)
			}
		}
	})
}

func TestEveryDiskCanBeLostInTurn(t *testing.T) {
	for _, nodes := range []int{2, 3, 5} {
		withFleet(t, nodes, member.Settings{}, nil, func(f *fleet, m []*sim.Machine) {
			for i, each := range m {
				f.add(m[(i+1)%nodes], 4)
				check(each.Wipe())
				check(each.Start())
				f.sync(each)
			}
			joiner := must(f.Join(member.Writer))
			time.Sleep(settling)
			f.sync(joiner)
			f.copies(3)
			f.reads(joiner)
		})
	}
}

func TestABackupBringsBackNothingThatWasCollected(t *testing.T) {
	withFleet(t, 4, member.Settings{}, nil, func(f *fleet, m []*sim.Machine) {
		f.add(m[0], 4)
		f.sync(m...)
		kept := slices.Concat(held(m[0], store.ReplicaPKB), held(m[1], store.ReplicaPKB))
		fs := must(m[0].FS(vfs.Options{}))
		for i := range 12 {
			check(write(f.T, m[0], string(rune('a'+i)), "doomed").Release(f.Context()))
		}
		f.sync(m...)
		backup := m[1].Backup()
		for i := range 12 {
			check(fs.Unlink(f.Context(), fs.Root(), string(rune('a'+i))))
		}
		f.sync(m...)
		time.Sleep(5 * time.Second)
		// This is what a collection leaves.
		for _, each := range m {
			each.Stop()
			var b store.Batch
			for _, key := range held(each, store.ReplicaPKB) {
				if !slices.Contains(kept, key) {
					b.Delete(store.ReplicaPKB.Key([]byte(key)))
					b.Delete(store.Versions.Key([]byte(key)))
				}
			}
			check(store.Commit(each.Disk(), &b))
		}
		m[1].Restore(backup)
		for _, each := range m {
			check(each.Start())
		}
		f.sync(m...)
		for _, each := range m {
			// A restart adds an actor's PKB.
			if extra := slices.DeleteFunc(held(each, store.ReplicaPKB), func(key string) bool { return slices.Contains(kept, key) }); len(extra) > len(m) {
				f.Errorf("n%d has %d inodes back", each.Index, len(extra))
			}
		}
		f.reads(m[1])
	})
}
