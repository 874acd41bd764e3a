package check_test

import (
	"bytes"
	"context"
	"fmt"
	"maps"
	"math/rand/v2"
	"path"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"p2pfs/block/pkb"
	"p2pfs/dht/blockstore"
	"p2pfs/internal/node"
	"p2pfs/internal/node/check"
	"p2pfs/internal/store"
	"p2pfs/internal/vfs"
	"p2pfs/sim"
	"p2pfs/sim/topology"
)

func must[T any](v T, err error) T {
	ok(err)
	return v
}

func ok(err error) {
	if err != nil {
		panic(err)
	}
}

// rig is a volume, used by path on its first machine.
type rig struct {
	*testing.T
	m []*sim.Machine
}

func run(t *testing.T, cfg sim.Config, test func(r rig)) {
	synctest.Test(t, func(t *testing.T) {
		w := must(sim.New(cfg))
		defer w.Close()
		test(rig{t, w.Machines})
	})
}

func noise(seed byte, size int) []byte {
	p := make([]byte, size)
	must(rand.NewChaCha8([32]byte{seed}).Read(p))
	return p
}

func (r rig) on(i int) rig { return rig{r.T, r.m[i:]} }
func (r rig) fs() *vfs.FS  { return must(r.m[0].FS(vfs.Options{})) }

func (r rig) id(p string) vfs.ID {
	if p = path.Clean(p); p == "." {
		return r.fs().Root()
	}
	return must(r.fs().Lookup(r.Context(), r.id(path.Dir(p)), path.Base(p))).ID
}

func (r rig) mkdir(p string) {
	must(r.fs().Make(r.Context(), r.id(path.Dir(p)), path.Base(p), vfs.Spec{Mode: vfs.TypeDir | 0o755}))
}

func (r rig) write(p string, data []byte) {
	f, _, err := r.fs().Create(r.Context(), r.id(path.Dir(p)), path.Base(p), vfs.Spec{}, vfs.OpenFlags{Write: true, Truncate: true})
	ok(err)
	ok(f.Write(r.Context(), data, 0))
	ok(f.Release(r.Context()))
}

func (r rig) move(from, to string) {
	ok(r.fs().Rename(r.Context(), r.id(path.Dir(from)), path.Base(from), r.id(path.Dir(to)), path.Base(to), vfs.RenameFlags{}))
}

func (r rig) remove(p string) { ok(r.fs().Unlink(r.Context(), r.id(path.Dir(p)), path.Base(p))) }

func (r rig) has(p string, want []byte) {
	r.Helper()
	f, got := must(r.fs().Open(r.Context(), r.id(p), vfs.OpenFlags{})), make([]byte, len(want)+1)
	if got = got[:must(f.Read(r.Context(), got, 0))]; !bytes.Equal(got, want) {
		r.Errorf("%s has %.20q", p, got)
	}
	ok(f.Release(r.Context()))
}

func (r rig) list(p string) (names []string) {
	for _, e := range must(must(r.fs().OpenDir(r.Context(), r.id(p))).Next(r.Context(), "", 1000)) {
		names = append(names, e.Name)
	}
	return names
}

func (r rig) sync() {
	ctx, cancel := context.WithTimeout(r.Context(), time.Minute)
	defer cancel()
	for _, m := range r.m {
		must(m.Node().Sync(ctx, nil))
	}
}

// stopped changes every disk while no node runs.
func (r rig) stopped(change func(i int, disk store.Store, b *store.Batch)) {
	r.sync()
	for _, m := range r.m {
		m.Stop()
	}
	for i, m := range r.m {
		var b store.Batch
		change(i, m.Disk(), &b)
		ok(store.Commit(m.Disk(), &b))
	}
	for _, m := range r.m {
		ok(m.Start())
	}
	r.sync()
}

// saved returns a change that takes an inode back to what it is now, and drops its history.
func (r rig) saved(id pkb.ID) func(int, store.Store, *store.Batch) {
	r.sync()
	keys := [][]byte{store.Versions.Key(id[:]), store.ReplicaPKB.Key(id[:])}
	values := [][]byte{must(r.m[0].Disk().Get(keys[0])), must(r.m[0].Disk().Get(keys[1]))}
	return func(i int, disk store.Store, b *store.Batch) {
		erase(id, true)(i, disk, b)
		b.Set(keys[0], values[0])
		b.Set(keys[1], values[1])
	}
}

func erase(id pkb.ID, history bool) func(int, store.Store, *store.Batch) {
	return func(_ int, disk store.Store, b *store.Batch) {
		b.Delete(store.Versions.Key(id[:]))
		b.Delete(store.ReplicaPKB.Key(id[:]))
		for _, key := range must(must(blockstore.Open(disk, blockstore.Config{})).PastOf(id, nil, 1000)) {
			if history {
				b.Delete(store.PastVersions.Key(key[:]))
				b.Delete(store.ReplicaPast.Key(key[:]))
			}
		}
	}
}

func rotBlobs(disk store.Store, b *store.Batch) {
	ok(store.ReplicaCHB.Each(disk, func(key, _ []byte) error {
		data := bytes.Clone(must(disk.Blob(store.BlobID(key))))
		data[len(data)/2] ^= 1
		b.DeleteBlob(store.BlobID(key))
		b.PutBlob(store.BlobID(key), data)
		return nil
	}))
}

// expect runs a check, which must find these problems, each as "kind path", and with a + before it if it is repaired.
func (r rig) expect(repair bool, want ...string) check.Report {
	r.Helper()
	report, got := must(r.m[0].Node().Check(r.Context(), check.Options{Repair: repair}, nil)), map[string]bool{}
	for _, p := range report.Problems {
		got[fmt.Sprint(map[bool]string{true: "+"}[p.Repaired], p.Kind, " ", p.Path)] = true
	}
	if slices.Sort(want); !slices.Equal(slices.Sorted(maps.Keys(got)), want) {
		r.Fatalf("want %q: %+v", want, report)
	}
	return report
}

// mends expects problems that a check finds and a repair ends.
func (r rig) mends(problems ...string) {
	r.Helper()
	if r.expect(false, problems...).Err() == nil {
		r.Error("the damage is no error")
	}
	for i := range problems {
		problems[i] = "+" + problems[i]
	}
	ok(r.expect(true, problems...).Err())
	ok(r.on(1).expect(false).Err())
}

var small = []byte("text")

func TestNamesAreMended(t *testing.T) {
	for name, test := range map[string]func(r rig){
		"a lost file": func(r rig) {
			r.stopped(erase(r.id("d/f"), true))
			r.mends("lost-inode /d/f")
			if names := r.list("d"); len(names) > 0 {
				r.Errorf("%q is left", names)
			}
		},
		"a lost file with a history": func(r rig) {
			r.sync()
			r.write("d/f", []byte("later"))
			r.stopped(erase(r.id("d/f"), false))
			r.mends("lost-inode /d/f")
			r.has("d/f", small)
		},
		"a lost directory": func(r rig) {
			f := r.id("d/f")
			r.stopped(erase(r.id("d"), true))
			r.mends("lost-inode /d", "orphan /d/f")
			r.has("lost+found/"+f.String()+"-f", small)
		},
		"a lost top": func(r rig) {
			r.stopped(erase(r.id("."), true))
			r.mends("lost-inode /", "orphan /d")
			r.has("d/f", small)
		},
		"a directory that went back before a rename": func(r rig) {
			back := r.saved(r.id("d"))
			r.move("d/f", "g")
			r.stopped(back)
			r.mends("bad-link /g")
			if r.has("g", small); len(r.list("d")) > 0 {
				r.Error("the old name is left")
			}
		},
		"a directory that went back before a delete": func(r rig) {
			back := r.saved(r.id("d"))
			r.remove("d/f")
			r.stopped(back)
			if r.mends("bad-link /d/f"); len(r.list("d")) > 0 {
				r.Error("the file is back")
			}
		},
		"a file that went back before a rename": func(r rig) {
			back := r.saved(r.id("d/f"))
			r.move("d/f", "g")
			r.stopped(back)
			r.mends("bad-link /g")
			if r.has("g", small); must(r.fs().Stat(r.Context(), r.id("g"))).Nlink != 1 {
				r.Error("the old link is left")
			}
		},
		"a large directory without its blocks": func(r rig) {
			for i := range 200 {
				r.write(fmt.Sprint("d/", i), small)
			}
			r.stopped(func(_ int, disk store.Store, b *store.Batch) {
				ok(store.ReplicaCHB.Each(disk, func(key, _ []byte) error {
					b.Delete(store.ReplicaCHB.Key(key))
					b.DeleteBlob(store.BlobID(key))
					return nil
				}))
			})
			// The directory's old versions can't be rebuilt, so they stay damaged for as long as they are kept.
			found := must(r.m[0].Node().Check(r.Context(), check.Options{Repair: true}, nil))
			if last := found.Problems[len(found.Problems)-1]; !found.PresentSound() || found.Repaired != 1 || last.Kind != check.LostData || last.Path != "/d" {
				r.Errorf("a repair gave %+v", found)
			}
			must(r.m[0].Purge(r.Context(), nil))
			if r.on(1).expect(false); len(r.on(1).list("d")) != 201 {
				r.Errorf("it has %q", r.list("d"))
			}
		},
	} {
		t.Run(name, func(t *testing.T) {
			run(t, sim.Config{Nodes: 3}, func(r rig) {
				r.mkdir("d")
				r.write("d/f", small)
				test(r)
			})
		})
	}
}

func TestBadCopiesAreNamedAndReplaced(t *testing.T) {
	run(t, sim.Config{Nodes: 3}, func(r rig) {
		data := noise(1, 1<<20)
		r.write("large", data)
		r.write("small", small)
		id := r.id("small")
		r.stopped(func(i int, disk store.Store, b *store.Batch) {
			if record := must(disk.Get(store.Versions.Key(id[:]))); i == 2 {
				rotBlobs(disk, b)
				record[len(record)-1] ^= 1
				b.Set(store.Versions.Key(id[:]), record)
			}
		})
		ok(r.expect(true, "+bad-copy /large", "+bad-copy /small").Err())
		r.expect(false)
		r.m[0].Kill()
		r.m[1].Kill()
		r.on(2).has("large", data)
		r.on(2).has("small", small)
	})
}

func TestTheLastCopyStaysThoughItIsBad(t *testing.T) {
	run(t, sim.Config{Nodes: 1}, func(r rig) {
		data := noise(1, 50_000)
		r.write("f", data)
		r.stopped(func(_ int, disk store.Store, b *store.Batch) { rotBlobs(disk, b) })
		r.expect(true, "bad-copy /f", "lost-data /f")
		if s := r.m[0].Node().Status(); !strings.Contains(strings.Join(s.Disk, ""), "wait for a good one: 1") {
			r.Errorf("status says %q", s.Disk)
		}
		// The fault passes.
		r.stopped(func(_ int, disk store.Store, b *store.Batch) {
			ok(store.Damaged.Each(disk, func(key, _ []byte) error {
				id := store.BlobID(key[1:])
				data := bytes.Clone(must(disk.Blob(id)))
				data[len(data)/2] ^= 1
				b.DeleteBlob(id)
				b.PutBlob(id, data)
				return nil
			}))
		})
		r.expect(true, "+bad-copy /f")
		r.has("f", data)
	})
}

func TestTheScrubFindsRotAcrossRestarts(t *testing.T) {
	run(t, sim.Config{Nodes: 2, Tune: func(_ int, cfg *node.Config) { cfg.Upkeep = true }}, func(r rig) {
		r.write("f", small)
		id := r.id("f")
		r.stopped(func(i int, _ store.Store, b *store.Batch) {
			if i == 1 {
				b.Set(store.Versions.Key(id[:]), []byte("rot"))
			}
		})
		// Each run is long enough for one step, and inodes come second.
		for _, found := range []int{0, 1} {
			r.m[1].Stop()
			ok(r.m[1].Start())
			time.Sleep(5*time.Minute + 5*time.Second)
			if s := r.m[1].Node().Status(); len(s.Disk) != found {
				r.Fatalf("status says %q", s.Disk)
			}
		}
		r.expect(false)
	})
}

func TestLostUnsentDataHoldsNothingBack(t *testing.T) {
	run(t, sim.Config{Nodes: 2}, func(r rig) {
		ok(r.m[0].Node().Pause(r.Context()))
		r.write("f", noise(1, 50_000))
		r.move("f", "lost")
		r.write("later", small)
		r.m[0].Stop()
		var b store.Batch
		ok(store.JournalRefs.Each(r.m[0].Disk(), func(key, _ []byte) error { b.DeleteBlob(store.BlobID(key[:32])); return nil }))
		ok(store.Commit(r.m[0].Disk(), &b))
		ok(r.m[0].Start())
		ok(r.m[0].Node().Resume())
		r.sync()
		r.on(1).has("later", small)
		if s := r.m[0].Node().Status(); !strings.Contains(strings.Join(s.Disk, ""), "lost to damage: /lost.") {
			r.Errorf("status says %q", s.Disk)
		}
		r.expect(true, "lost-data /lost")
		r.remove("lost")
		report := must(r.m[0].Node().Check(r.Context(), check.Options{Repair: true}, nil))
		if !report.PresentSound() || len(r.m[0].Node().Status().Disk) > 0 {
			r.Errorf("status still warns, after %+v", report)
		}
	})
}

func TestNoFalseAlarmsWhileOthersWork(t *testing.T) {
	run(t, sim.Config{Nodes: 4, Topology: topology.Constant{Delay: 20 * time.Millisecond}}, func(r rig) {
		var workers sync.WaitGroup
		ctx, stop := context.WithCancel(r.Context())
		for i := 1; i < 4; i++ {
			w, a, b := r.on(i), fmt.Sprint("a", i), fmt.Sprint("b", i)
			w.mkdir(a)
			w.mkdir(b)
			w.mkdir(a + "/d")
			workers.Go(func() {
				for n := 0; ctx.Err() == nil; n++ {
					w.write(a+"/d/tmp", noise(byte(n), 20_000))
					w.move(a+"/d/tmp", b+"/f")
					w.move(a+"/d", b+"/d")
					w.remove(b + "/f")
					a, b = b, a
					time.Sleep(time.Duration(n%7) * 30 * time.Millisecond)
				}
			})
		}
		for i := range 12 {
			r.expect(i%2 == 1)
		}
		stop()
		workers.Wait()
		r.sync()
		if report := r.expect(false); len(report.Unchecked) > 0 || report.Inodes < 10 {
			r.Errorf("at rest: %+v", report)
		}
	})
}

func TestItSaysWhatIsOffline(t *testing.T) {
	cfg := sim.Config{Nodes: 4}
	cfg.Settings.Replicas = 2
	run(t, cfg, func(r rig) {
		for i := range 30 {
			r.write(fmt.Sprint(i), noise(byte(i), 20_000))
		}
		r.sync()
		for _, off := range []int{3, 2} {
			r.m[off].Kill()
			report := r.expect(true)
			if !strings.Contains(strings.Join(report.Unchecked, ""), fmt.Sprint("n", off)) || report.Unreachable != (off == 2) {
				r.Errorf("with n%d off: %+v", off, report)
			}
		}
	})
}

// forge writes the file f, and leaves a machine with a copy whose signature is bad.
func (r rig) forge(holder *sim.Machine, sameHash bool) {
	r.write("f", small)
	id := r.id("f")
	r.sync()
	holder.Stop()
	// Its checksum on the disk is sound, but its signature isn't.
	v := must(must(blockstore.Open(holder.Disk(), blockstore.Config{StoreSize: 1 << 30})).Versions(id))[0]
	raw := bytes.Clone(v.Raw)
	if sameHash {
		raw = pkb.Writer{Member: holder.Identity().Key}.Sign(pkb.Unsigned{Version: v, Key: pkb.NewKey([32]byte{})})[0].Raw
	} else {
		raw[len(raw)/2] ^= 1
	}
	var b store.Batch
	erase(id, false)(holder.Index, holder.Disk(), &b)
	ok(holder.Disk().Apply(&b))
	must(must(blockstore.Open(holder.Disk(), blockstore.Config{StoreSize: 1 << 30})).HoldVersions([]*pkb.Version{must(pkb.Parse(raw))}))
	ok(holder.Start())
}

func TestAVersionThatFailsVerificationIsReported(t *testing.T) {
	for _, sameHash := range []bool{false, true} {
		run(t, sim.Config{Nodes: 3}, func(r rig) {
			r.forge(r.m[1], sameHash)
			report := must(r.m[0].Node().Check(r.Context(), check.Options{}, nil))
			if !slices.ContainsFunc(report.Problems, func(p check.Problem) bool {
				return p.Kind == check.BadCopy && p.Path == "/f" && strings.Contains(p.Detail, "n1")
			}) {
				r.Errorf("with the same hash %v, the report is %+v", sameHash, report)
			}
		})
	}
}

func TestARepairReplacesACopyWithABadSignature(t *testing.T) {
	for i, holder := range []int{0, 1, 0, 1} { // the machine that checks, and another
		run(t, sim.Config{Nodes: 3}, func(r rig) {
			r.forge(r.m[holder], i >= 2)
			report := must(r.m[0].Node().Check(r.Context(), check.Options{Repair: true}, nil))
			if report.Damaged > 0 {
				r.Errorf("with the copy on n%d, the report is %+v", holder, report)
			}
			r.expect(false)
			id := r.id("f")
			stored := func(machine int) []byte { return must(r.m[machine].Disk().Get(store.Versions.Key(id[:]))) }
			if !bytes.Equal(stored(holder), stored(2)) {
				r.Errorf("n%d has no good copy", holder)
			}
		})
	}
}
