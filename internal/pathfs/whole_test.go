package pathfs_test

import (
	"bytes"
	"fmt"
	"io"
	"io/fs"
	"strings"
	"sync"
	"testing"
	"testing/iotest"
	"time"

	"p2pfs/internal/errs"
	"p2pfs/internal/node"
	"p2pfs/internal/pathfs"
	"p2pfs/internal/store"
	"p2pfs/internal/vfs"
	"p2pfs/internal/vfs/group"
	"p2pfs/internal/vfs/history"
	"p2pfs/sim"
	"p2pfs/sim/topology"
)

// spilt is enough for a draft to put blocks into the journal.
const spilt = 6 << 20

func (r *rig) draft(v *pathfs.FS, data []byte) *pathfs.Draft {
	d := must(v.NewDraft(r.ctx))
	r.ok(second(d.WriteAt(r.ctx, data, 0)))
	return d
}

func (r *rig) records(machine int, space store.Space) (count int) {
	r.ok(space.Each(r.Machines[machine].Disk(), func(_, _ []byte) error { count++; return nil }))
	return count
}

func TestAPutKeepsTheInodeAndIsOneVersion(t *testing.T) {
	both(t, three, func(r *rig) {
		a, b, ctx, then := r.on(0), r.on(1), r.ctx, time.Unix(1e8, 1)
		first := a.Put(ctx, pathfs.Whole{Path: "f", Data: []byte("old"), Perm: 0o640, Change: pathfs.Change{Mtime: then}, Xattrs: map[string][]byte{"user.a": {1}}})[0]
		r.ok(first.Err, a.Link(ctx, "f", "g"), a.Sync(ctx))
		old := must(b.OpenVersion(ctx, "f"))
		r.equal(fmt.Sprint(old.Opened.Revision, old.Opened.Mode, old.Opened.Mtime), fmt.Sprint(first.Info.Revision, fs.FileMode(0o640), then))

		broken := io.MultiReader(bytes.NewReader(noise(1, pathfs.MaxIO+1)), iotest.ErrReader(io.ErrUnexpectedEOF))
		r.fails(io.ErrUnexpectedEOF, second(b.PutFrom(ctx, pathfs.Whole{Path: "f"}, broken)))
		r.has(a, "g", "old")
		data := noise(2, 2*pathfs.MaxIO)
		now := must(b.PutFrom(ctx, pathfs.Whole{Path: "f", IfRevision: first.Info.Revision}, bytes.NewReader(data)))
		r.has(a, "g", string(data))
		r.equal(fmt.Sprint(now.Ino, now.Mode, now.HasXattrs, now.Mtime.After(then)), fmt.Sprint(first.Info.Ino, first.Info.Mode, true, true))
		r.equal(now.Revision, must(a.Stat(ctx, "g")).Revision)
		r.equal(string(must(io.ReadAll(old.Reader(ctx)))), "old")

		results := a.Put(ctx, pathfs.Whole{Path: "f", IfRevision: first.Info.Revision}, pathfs.Whole{Path: "g", IfAbsent: true},
			pathfs.Whole{Path: "x", IfRevision: now.Revision}, pathfs.Whole{Path: "no/x"}, pathfs.Whole{Path: "."},
			pathfs.Whole{Path: "f", Data: []byte("1")}, pathfs.Whole{Path: "g", Data: []byte("2")},
			pathfs.Whole{Path: "n", Data: []byte("3"), Perm: 0o600}, pathfs.Whole{Path: "n", IfAbsent: true})
		for i, want := range []error{pathfs.ErrChanged, fs.ErrExist, pathfs.ErrChanged, fs.ErrNotExist, errs.IsDir, nil, nil, nil, fs.ErrExist} {
			r.fails(want, results[i].Err)
		}
		r.has(b, "f", "2")
		r.equal(r.list(b, "."), "f g n")
		past := history.Of(must(r.Machines[1].Node().Volume()))
		events, _, err := past.Events(ctx, "n")
		trash, _, failed := past.Trash(ctx, "")
		r.ok(err, failed)
		r.equal(fmt.Sprint(len(events), len(trash)), "1 0")
	})
}

func TestOfConcurrentConditionalPutsOneWins(t *testing.T) {
	both(t, three, func(r *rig) {
		views, w := []*pathfs.FS{r.on(0), r.on(0), r.on(1), r.on(2)}, pathfs.Whole{Path: "f", Perm: 0o644, IfAbsent: true}
		for range 3 {
			var racing sync.WaitGroup
			won := make(chan string, len(views))
			for _, v := range views {
				racing.Go(func() {
					if result := v.Put(r.ctx, w)[0]; result.Err == nil {
						won <- result.Info.Revision
					}
				})
			}
			racing.Wait()
			r.equal(len(won), 1)
			w.IfAbsent, w.IfRevision = false, <-won
		}
		r.equal(r.list(views[0], "."), "f")
	})
}

func TestAPutAndFilesThatAreOpenHere(t *testing.T) {
	run(t, one, false, func(r *rig) {
		a, ctx := r.on(0), r.ctx
		f := r.open(a, "f")
		r.ok(second(f.WriteAt(ctx, []byte("unsaved"), 0)))
		r.fails(pathfs.ErrChanged, a.Put(ctx, pathfs.Whole{Path: "f", IfRevision: f.Opened.Revision})[0].Err)
		r.ok(r.put(a, "f", "put"))
		r.equal(must(f.Stat(ctx)).Size, int64(3))
		r.ok(f.Close())
		r.has(a, "f", "put")

		mount := must(r.Machines[0].FS(vfs.Options{}))
		db := must(mount.Open(ctx, must(mount.StatPath(ctx, "f")).ID, vfs.OpenFlags{Write: true}))
		r.ok(db.Lock(ctx, vfs.Lock{Owner: 1, Start: group.FirstLockByte, End: group.LastLockByte, Kind: vfs.WriteLock}, false))
		log, _, err := mount.Create(ctx, mount.Root(), "f-wal", vfs.Spec{}, vfs.OpenFlags{Write: true})
		r.ok(err)
		r.ok(log.Write(ctx, []byte("log"), 0), log.Release(ctx))
		r.fails(errs.Busy, r.put(a, "f", ""))
		r.fails(errs.Busy, r.put(a, "f-wal", ""))
		r.ok(db.Release(ctx))
		r.has(a, "f-wal", "log")
		r.ok(r.put(a, "f", "another database"))
		r.equal(r.list(a, "."), "f")
	})
}

func TestASparseDraftOutlivesAPurge(t *testing.T) {
	both(t, sim.Config{Nodes: 1, Tune: func(_ int, cfg *node.Config) { cfg.ChunkMemory = 1 }}, func(r *rig) {
		a, ctx, data := r.on(0), r.ctx, noise(1, spilt)
		d := r.draft(a, data)
		r.ok(second(d.WriteAt(ctx, []byte("x"), 1<<40)), d.Truncate(ctx, 1<<41))
		r.drained(0)
		r.ok(second(r.Machines[0].Purge(ctx, nil)))
		r.equal(r.list(a, "."), "")
		r.ok(a.Put(ctx, pathfs.Whole{Path: "f", Draft: d, Perm: 0o600})[0].Err)
		r.fails(fs.ErrInvalid, a.Put(ctx, pathfs.Whole{Path: "again", Draft: d})[0].Err)
		r.ok(d.Close())

		f := must(a.OpenVersion(ctx, "f"))
		r.ok(r.put(a, "f", ""), second(r.Machines[0].Purge(ctx, nil)))
		got := make([]byte, spilt)
		r.ok(second(f.ReadAt(ctx, got, 0)))
		r.equal(bytes.Equal(got, data), true)
		r.equal(fmt.Sprint(f.NextData(ctx, spilt)), fmt.Sprint(1<<40, 1<<40+1, nil))
		r.equal(fmt.Sprint(f.Opened.Size, f.Opened.Allocated), fmt.Sprint(1<<41, spilt+1))
	})
}

func TestAfterACrashOnlyWhatWasPutIsSent(t *testing.T) {
	run(t, three, false, func(r *rig) {
		a, data := r.on(0), noise(1, 1<<20)
		r.ok(r.put(a, "f", "old"), a.Sync(r.ctx))
		r.Partition(0)
		time.Sleep(time.Minute)
		r.ok(r.draft(a, noise(2, spilt)).Close())
		r.equal(r.records(0, store.Journal), 0)
		r.draft(a, noise(3, spilt))
		r.ok(r.put(a, "f", string(data)))
		r.fails(pathfs.ErrDegraded, a.Sync(r.ctx))
		r.Machines[0].Crash()
		r.ok(r.Machines[0].Start())
		journal := must(r.Machines[0].Node().Volume()).Tree().Client.Journal()
		pending, _ := journal.Bytes()
		// The blocks are the file's own now, so its version follows them.
		r.equal(fmt.Sprint(journal.Backlog().Inodes, pending>>20, r.records(0, store.Drafts)), "1 1 0")
		r.Heal()
		r.drained(0)
		r.Machines[0].Crash()
		r.has(r.on(1), "f", string(data))
	})
}

func TestAFullPoolRefusesAPutAndKeepsNothingOfIt(t *testing.T) {
	run(t, sim.Config{Nodes: 3, Tune: func(i int, cfg *node.Config) { cfg.StoreSize = []int64{50, 4, 4}[i] << 20 }}, false, func(r *rig) {
		a := r.on(0)
		r.fails(errs.NoSpace, r.put(a, "f", string(noise(1, 2*spilt))))
		r.drained(0)
		r.equal(r.list(r.on(1), "."), "")
	})
}

func TestManySmallFilesShareTheirRoundTrips(t *testing.T) {
	const count, trip = 300, 50 * time.Millisecond
	run(t, sim.Config{Nodes: 3, Topology: topology.Constant{Delay: trip / 2}}, true, func(r *rig) {
		a, files := r.on(0), make([]pathfs.Whole, count)
		for i := range files {
			files[i] = pathfs.Whole{Path: fmt.Sprint("d/", i), Data: noise(0, 100), Perm: 0o644}
		}
		r.ok(a.Mkdir(r.ctx, "d", 0o755))
		within := func(what string, trips int, work func()) {
			began := time.Now()
			if work(); time.Since(began) > time.Duration(trips)*trip {
				t.Errorf("%s took %d round trips", what, time.Since(began)/trip)
			}
			time.Sleep(10 * time.Second)
		}
		within("putting", 10, func() {
			for _, result := range a.Put(r.ctx, files...) {
				r.ok(result.Err)
			}
			r.ok(a.Sync(r.ctx))
		})
		within("listing", count/10, func() { r.equal(len(strings.Fields(r.list(r.on(1), "d"))), count) })
		within("removing", count/10, func() { r.ok(r.on(2).RemoveAll(r.ctx, "d")) })
		r.equal(r.list(a, "."), "")
	})
}
