package vfs_test

import (
	"fmt"
	"math/rand/v2"
	"path"
	"slices"
	"strings"
	"testing"
	"time"

	"p2pfs/internal/member"
	"p2pfs/internal/node"
	"p2pfs/internal/vfs"
	"p2pfs/internal/vfs/history"
	"p2pfs/sim"
)

// lastStoresNothing makes all that the fourth machine reads traffic.
func lastStoresNothing(seed uint64) sim.Config {
	return sim.Config{Seed: seed, Nodes: 4, Settings: member.Settings{Retention: time.Hour}, Tune: func(i int, cfg *node.Config) {
		if i == 3 {
			cfg.StoreSize = 0
		}
	}}
}

// trashed returns a line for each item in the trash below a path, sorted.
func (u *user) trashed(below string) (lines []string) {
	u.t.Helper()
	found, _, err := history.Of(u.past()).Trash(u.ctx, below)
	u.ok(err)
	for _, t := range found {
		lines = append(lines, fmt.Sprintf("%s/ %d %d", t.Path, t.Files, t.Size))
	}
	slices.Sort(lines)
	return lines
}

func TestOnePathsPastCostsTheSameWithMoreDeletedElsewhere(t *testing.T) {
	run(t, lastStoresNothing(0), func(t *testing.T, _ *sim.World, u []*user) {
		u[0].do("mkdir letters; write letters/kept 1; write letters/lost 2; rm letters/lost; write other 0")
		var costs [2][2]int64
		for round, dirs := range []int{10, 90} {
			for i := range dirs {
				dir := fmt.Sprint("old", round, i)
				u[0].ok(u[0].mkdir(dir))
				for _, name := range strings.Fields("kept lost") {
					u[0].ok(u[0].make(path.Join(dir, name), vfs.Spec{}))
					u[0].ok(u[0].unlink(path.Join(dir, name)))
				}
				if i%2 == 0 {
					u[0].ok(u[0].rmdir(dir))
				}
				u[0].sync() // so that the top directory has a version for each
			}
			u[0].sync()
			for i, command := range []func(){
				func() {
					if got := u[3].trashed("letters"); !slices.Equal(got, []string{"letters/lost/ 1 1"}) {
						t.Errorf("the trash has %q", got)
					}
				},
				func() {
					if events, _, err := history.Of(u[3].past()).Events(u[3].ctx, "letters/kept"); err != nil || len(events) != 1 {
						t.Errorf("the history is %v, %v", events, err)
					}
				},
			} {
				command() // the first reads the new deletes
				u[0].do("write other 1")
				before := u[3].Node().DHT.Stats().ReceivedBytes
				command()
				costs[i][round] = u[3].Node().DHT.Stats().ReceivedBytes - before
			}
		}
		for _, c := range costs {
			if t.Logf("%d bytes, and %d with ten times the deleted files", c[0], c[1]); c[1] > c[0]*3/2 {
				t.Fail()
			}
		}
	})
}

func TestAFoldersTrashFollowsOtherMachines(t *testing.T) {
	run(t, lastStoresNothing(0), func(t *testing.T, _ *sim.World, u []*user) {
		u[0].do("mkdir in; mkdir out; mkdir out/a; mkdir out/a/b; write out/a/b/f 12; rm out/a/b/f; write in/g 1; write out/h 123; ln out/h in/h")
		for _, step := range [][2]string{
			{"mkdir x", ""},
			{"rm in/g", "in/g/ 1 1"},
			{"write in/g 2", ""},
			{"mv out/a in/a", "in/a/b/f/ 1 2"},
			{"rmdir in/a/b; rmdir in/a", "in/a/ 1 2"},
			{"mv in old; mkdir in", ""},
			{"rmdir in; mv old in; rm in/h; rm out/h", "in/a/ 1 2, in/h/ 1 3"},
		} {
			if u[0].do(step[0]); strings.Join(u[3].trashed("in"), ", ") != step[1] {
				t.Errorf("after %s, the trash has %q, want %q", step[0], u[3].trashed("in"), step[1])
			}
		}
	})
}

// The whole trash is read without the index.
func TestAFoldersTrashIsPartOfTheWhole(t *testing.T) {
	for seed := range uint64(2) {
		run(t, lastStoresNothing(seed), func(t *testing.T, w *sim.World, u []*user) {
			random, compared := rand.New(rand.NewPCG(seed, 0)), 0
			u[0].do("mkdir a; mkdir b")
			for round := range 9 {
				if round%3 == 1 {
					w.Partition(random.IntN(3))
				}
				for range 40 {
					name := func() string {
						return path.Join([]string{"a", "b"}[random.IntN(2)], []string{"", "", "d", "e"}[random.IntN(4)], []string{"d", "e", "f"}[random.IntN(3)])
					}
					by, from, to := u[random.IntN(3)], name(), name()
					if second(by.find(path.Dir(from))) != nil || second(by.find(path.Dir(to))) != nil {
						continue
					}
					// Some fail, as they would for a user.
					switch random.IntN(6) {
					case 0:
						_ = by.mkdir(from)
					case 1, 2:
						_ = by.write(from, to)
					case 3:
						_ = by.rename(from, to, vfs.RenameFlags{})
					default:
						_, _ = by.unlink(from), by.rmdir(from)
					}
				}
				if w.Heal(); round%4 == 2 {
					u[1].Stop()
					u[1].ok(u[1].Start())
				}
				for range 2 {
					time.Sleep(10 * time.Second)
					for _, u := range u {
						u.sync()
					}
				}
				whole := u[3].trashed("")
				for _, below := range []string{"a", "b"} {
					want := slices.DeleteFunc(slices.Clone(whole), func(line string) bool { return !strings.HasPrefix(line, below+"/") })
					if compared += len(want); !slices.Equal(u[3].trashed(below), want) {
						t.Fatalf("seed %d, round %d: %s has %q, want %q", seed, round, below, u[3].trashed(below), want)
					}
				}
			}
			if compared < 10 {
				t.Errorf("only %d items were compared", compared)
			}
		})
	}
}

func TestAFileWhoseEditWentToAConflictCopyIsNotEmptyInThePast(t *testing.T) {
	run(t, lastStoresNothing(0), func(t *testing.T, w *sim.World, u []*user) {
		reviveAndDrain(w, u, "edited")
		if got := u[1].trashed(""); !slices.Equal(got, []string{"f/ 1 6"}) {
			t.Errorf("the trash has %q", got)
		}
		past := history.Of(u[1].past())
		events, _, err := past.Events(u[1].ctx, "f")
		if err != nil || slices.ContainsFunc(events, func(e history.Event) bool { return e.What == history.Saved && e.Size == 0 }) {
			t.Errorf("the history is %+v, %v", events, err)
		}
		u[1].ok(second(past.Restore(u[1].ctx, "f", history.Moment{}, nil)))
		u[1].expect("f=edited")
	})
}
