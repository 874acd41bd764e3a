package pathfs_test

import (
	"net"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"p2pfs/internal/errs"
	"p2pfs/internal/pathfs"
	"p2pfs/internal/store"
)

func TestAClientThatVanishesLeavesNothingOpen(t *testing.T) {
	run(t, one, true, func(r *rig) {
		conn := r.connect(0)
		gone := must(pathfs.Dial(r.ctx, conn, pathfs.Options{}))
		defer gone.Close()
		f := r.open(gone, "f")
		r.ok(f.Lock(r.ctx, pathfs.Exclusive), second(f.WriteAt(r.ctx, []byte("kept"), 0)))
		r.draft(gone, noise(1, 1<<20))
		r.equal(r.records(0, store.Drafts), 1)
		r.ok(conn.Close())
		r.servers.Wait()
		r.fails(errs.Unreachable, f.Sync(r.ctx))
		r.equal(r.records(0, store.Drafts), 0)
		a := r.on(0)
		r.has(a, "f", "kept")
		r.ok(r.open(a, "f").TryLock(r.ctx, pathfs.Exclusive))
	})
}

// freezable is a connection whose other end can stop reading.
type freezable struct {
	net.Conn
	frozen atomic.Bool
	closed chan struct{}
	once   sync.Once
}

func (c *freezable) Write(p []byte) (int, error) {
	if c.frozen.Load() {
		<-c.closed
	}
	return c.Conn.Write(p)
}

func (c *freezable) Close() error {
	defer c.once.Do(func() { close(c.closed) })
	return c.Conn.Close()
}

func TestAFrozenNodeHangsNoCall(t *testing.T) {
	run(t, one, true, func(r *rig) {
		conn := &freezable{Conn: r.connect(0), closed: make(chan struct{})}
		a := must(pathfs.Dial(r.ctx, conn, pathfs.Options{}))
		defer a.Close()
		time.Sleep(time.Minute) // an idle connection stays
		r.ok(r.put(a, "f", ""))
		conn.frozen.Store(true)
		var calls sync.WaitGroup
		began := time.Now()
		for range 100 {
			calls.Go(func() { r.fails(errs.Unreachable, r.read(a, "f")) })
		}
		calls.Wait()
		r.equal(time.Since(began) < 15*time.Second, true)
	})
}

func TestWaitsForLocksHoldUpNoOtherCall(t *testing.T) {
	both(t, one, func(r *rig) {
		a := r.on(0)
		holder := r.open(a, "f")
		r.ok(holder.Lock(r.ctx, pathfs.Exclusive))
		var calls sync.WaitGroup
		for range 50 {
			f := r.open(a, "f")
			calls.Go(func() {
				r.equal(f.Lock(r.ctx, pathfs.Exclusive), nil)
				r.equal(f.Close(), nil)
			})
		}
		time.Sleep(time.Second)
		r.ok(holder.Close())
		calls.Wait()
	})
}

func TestHandlesAreLimited(t *testing.T) {
	run(t, one, false, func(r *rig) {
		a := r.on(0)
		for range pathfs.MaxHandles - 1 {
			must(a.Sub(r.ctx, pathfs.Options{}))
		}
		r.fails(errs.Busy, second(a.NewDraft(r.ctx)))
	})
}
