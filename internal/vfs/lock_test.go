package vfs_test

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"testing"
	"time"

	"p2pfs/internal/errs"
	"p2pfs/internal/member"
	"p2pfs/internal/node"
	"p2pfs/internal/vfs"
	"p2pfs/sim"
)

func flock(kind vfs.LockKind) vfs.Lock { return vfs.Lock{Owner: 1, Flock: true, Kind: kind} }

func span(owner uint64, kind vfs.LockKind, start, end uint64) vfs.Lock {
	return vfs.Lock{Owner: owner, Kind: kind, Start: start, End: end, PID: uint32(100 + owner)}
}

func TestRangeLocks(t *testing.T) {
	run(t, distant(3), func(t *testing.T, _ *sim.World, u []*user) {
		files := []*vfs.File{u[0].open("f"), u[1].open("f")}
		for i, step := range []struct {
			node    int
			lock    vfs.Lock
			blocked bool
		}{
			{0, span(1, vfs.WriteLock, 10, 29), false},
			{1, span(1, vfs.ReadLock, 29, 40), true}, // one owner's number on two nodes is two owners
			{0, span(2, vfs.ReadLock, 0, 10), true},
			{1, span(1, vfs.WriteLock, 30, 40), false},
			{1, flock(vfs.WriteLock), false},
			{0, flock(vfs.ReadLock), true},
			{0, span(1, vfs.Unlocked, 15, 19), false},
			{1, span(1, vfs.WriteLock, 15, 19), false},
			{1, span(1, vfs.ReadLock, 20, 20), true},
			{0, span(1, vfs.ReadLock, 20, 29), false},
			{1, span(1, vfs.ReadLock, 20, 20), false},
			{0, span(1, vfs.WriteLock, 20, 29), true},
			{1, span(1, vfs.ReadLock, 14, 14), true},
		} {
			if err := files[step.node].Lock(t.Context(), step.lock, false); errors.Is(err, errs.WouldBlock) != step.blocked || err != nil && !step.blocked {
				t.Fatalf("step %d gave %v", i, err)
			}
		}
		want := span(1, vfs.WriteLock, 10, 14)
		if got, err := files[0].TestLock(t.Context(), span(2, vfs.ReadLock, 0, 12)); got != want || err != nil {
			t.Errorf("here the lock shows as %+v, %v", got, err)
		}
		want.PID = 0
		if got, err := files[1].TestLock(t.Context(), span(2, vfs.ReadLock, 0, 12)); got != want || err != nil {
			t.Errorf("there the lock shows as %+v, %v", got, err)
		}
		u[1].close(files[1])
		u[0].ok(files[0].Lock(t.Context(), span(1, vfs.WriteLock, 0, 99), false))
		u[0].ok(files[0].Lock(t.Context(), flock(vfs.WriteLock), false))
	})
}

func TestWaitForALock(t *testing.T) {
	run(t, distant(3), func(t *testing.T, _ *sim.World, u []*user) {
		holder, waiter := u[0].open("f"), u[1].open("f")
		u[0].ok(holder.Lock(t.Context(), flock(vfs.WriteLock), false))
		ctx, interrupt := context.WithCancel(t.Context())
		time.AfterFunc(time.Minute, interrupt)
		u[1].fails("an interrupted wait", errs.Interrupted, waiter.Lock(ctx, flock(vfs.ReadLock), true))
		time.AfterFunc(time.Minute, func() { u[0].close(holder) })
		if d := took(func() { u[1].ok(waiter.Lock(t.Context(), flock(vfs.ReadLock), true)) }); d < time.Minute || d > time.Minute+time.Second {
			t.Errorf("waited %v for a lock that was held for a minute", d)
		}
	})
}

// increment adds 1 to the number of eight digits at an offset, under a lock on just those.
func (u *user) increment(f *vfs.File, at uint64) {
	u.ok(f.Lock(u.ctx, span(1, vfs.WriteLock, at, at+7), true))
	digits := make([]byte, 8)
	u.ok(second(f.Read(u.ctx, digits, int64(at))))
	n, err := strconv.Atoi(string(digits))
	u.ok(err)
	time.Sleep(5 * time.Millisecond)
	u.ok(f.Write(u.ctx, fmt.Appendf(nil, "%08d", n+1), int64(at)))
	time.Sleep(5 * time.Millisecond)
	u.ok(f.Lock(u.ctx, span(1, vfs.Unlocked, at, at+7), true))
}

func TestCountersUnderLocksLoseNothing(t *testing.T) {
	for _, ryw := range []bool{false, true} {
		run(t, distant(3), func(t *testing.T, w *sim.World, u []*user) {
			u[0].do("write f 0000000000000000")
			u[0].sync()
			time.AfterFunc(time.Second, func() { u[0].ok(second(w.Join(member.Storage))) })
			each(u, func(u *user) {
				u.opts.ReadYourWrites = ryw
				f := u.open("f")
				for i := range 40 {
					u.increment(f, uint64(8*((i+u.Index)%2)))
				}
				u.close(f)
			})
			u[0].opts.ReadYourWrites = false
			u[0].expect("f=0000006000000060")
		})
	}
}

func TestBusyLockerLetsAWaiterIn(t *testing.T) {
	run(t, distant(3), func(t *testing.T, _ *sim.World, u []*user) {
		u[0].do("write f 00000000")
		busy, done := u[0].open("f"), make(chan struct{})
		go func() {
			defer close(done)
			for range 1000 {
				u[0].increment(busy, 0)
			}
		}()
		time.Sleep(time.Second)
		if d := took(func() { u[1].increment(u[1].open("f"), 0) }); d > 2*time.Second {
			t.Errorf("waited %v", d)
		}
		<-done
		u[2].has("f", "00001001")
	})
}

func TestLostLockNeverOverwritesTheNextHolder(t *testing.T) {
	for _, cfg := range []sim.Config{distant(3), strictly(distant(3))} {
		for _, published := range []bool{false, true} {
			run(t, cfg, func(t *testing.T, w *sim.World, u []*user) {
				u[0].do("write f first")
				u[0].sync()
				u[0].SetSkew(24 * time.Hour)
				old := u[0].open("f")
				u[0].ok(errors.Join(old.Lock(t.Context(), flock(vfs.WriteLock), false), old.Write(t.Context(), []byte("stale"), 0)))
				w.Partition(0)
				if published {
					// It is in the journal while the lock is still good, and goes no further.
					_ = old.Flush(t.Context())
				}
				next := u[1].open("f")
				u[1].ok(errors.Join(next.Lock(t.Context(), flock(vfs.WriteLock), true), next.Write(t.Context(), []byte("fresh"), 0)))
				u[1].close(next)
				w.Heal()
				time.Sleep(10 * time.Second)
				u[0].fails("a write under the lost lock", errs.IO, old.Write(t.Context(), []byte("worse"), 0))
				u[0].ok(old.Release(t.Context()))
				u[0].sync()
				u[2].has("f", "fresh")
				if got := u[2].copies(); !slices.Equal(got, []string{"stale"}) {
					t.Errorf("strict %v, published %v: the conflict copies have %q", cfg.Settings.Strict, published, got)
				}
			})
		}
	}
}

func TestLockOutlastsTheOtherMachineBeingOff(t *testing.T) {
	run(t, distant(2), func(t *testing.T, _ *sim.World, u []*user) {
		u[0].do("write f 00000000")
		f := u[0].open("f")
		u[0].ok(f.Lock(t.Context(), flock(vfs.WriteLock), false))
		u[1].Crash()
		for range 3 {
			time.Sleep(10 * time.Second)
			u[0].increment(f, 0)
		}
		u[1].ok(u[1].Start())
		time.Sleep(10 * time.Second)
		u[1].fails("a lock on the other machine", errs.WouldBlock, u[1].open("f").Lock(t.Context(), flock(vfs.ReadLock), false))
		u[0].increment(f, 0)
		u[0].close(f)
		u[1].expect("f=00000004")
	})
}

func TestLocksNeedTrueMajorities(t *testing.T) {
	run(t, strictly(distant(3)), func(t *testing.T, w *sim.World, u []*user) {
		f := u[0].open("f")
		w.Partition(0)
		time.Sleep(10 * time.Second)
		u[0].fails("a lock without a majority", errs.NoLock, f.Lock(t.Context(), flock(vfs.WriteLock), true))
	})
	run(t, sim.Config{Nodes: 2, Settings: member.Settings{Routed: true}}, func(t *testing.T, _ *sim.World, u []*user) {
		u[0].fails("a lock in a routed volume", errs.NoLock, u[0].open("f").Lock(t.Context(), flock(vfs.WriteLock), true))
	})
}

func TestWhatAFullDiskKeptFromAnUnlockNeverReplacesLaterWork(t *testing.T) {
	run(t, distant(3), func(t *testing.T, _ *sim.World, u []*user) {
		u[0].do("write f one")
		u[0].sync()
		f, g := u[0].open("f"), u[1].open("f")
		u[0].ok(f.Lock(t.Context(), flock(vfs.WriteLock), true))
		u[0].ok(f.Write(t.Context(), []byte("bad"), 0))
		free, err := u[0].Disk().Free()
		u[0].ok(err)
		u[0].Disk().Capacity = 1<<40 - free
		waiter := make(chan error)
		go func() { waiter <- f.Lock(t.Context(), vfs.Lock{Owner: 2, Flock: true, Kind: vfs.WriteLock}, true) }()
		time.Sleep(time.Second)
		u[0].fails("unlock", errs.NoSpace, f.Lock(t.Context(), flock(vfs.Unlocked), false))
		u[0].fails("a lock that waited", errs.NoSpace, <-waiter)
		u[0].fails("the next lock", errs.NoSpace, f.Lock(t.Context(), flock(vfs.WriteLock), true))
		u[1].ok(g.Lock(t.Context(), flock(vfs.WriteLock), true))
		u[1].ok(g.Write(t.Context(), []byte("two"), 0))
		u[1].close(g)
		u[0].Disk().Capacity = 0
		u[0].close(f)
		u[0].sync()
		u[2].has("f", "two")
	})
}

func TestAStrictLockOverDataThatAFullPoolRefusedIsNoSpace(t *testing.T) {
	size := int64(1 << 20)
	cfg := strictly(distant(3))
	cfg.Tune = func(_ int, cfg *node.Config) { cfg.StoreSize = size }
	run(t, cfg, func(t *testing.T, _ *sim.World, u []*user) {
		u[0].do("write f old")
		f, other := u[0].open("f"), u[1].open("f")
		u[0].ok(f.Write(u[0].ctx, []byte(noise(3<<20)), 0))
		u[0].fails("fsync", errs.NoSpace, f.Sync(u[0].ctx))
		for _, l := range []vfs.Lock{flock(vfs.WriteLock), span(1, vfs.ReadLock, 0, 0)} {
			for _, wait := range []bool{false, true} {
				u[0].fails("a lock", errs.NoSpace, f.Lock(u[0].ctx, l, wait))
			}
		}
		u[1].ok(other.Lock(u[1].ctx, flock(vfs.WriteLock), false))
		u[1].ok(other.Lock(u[1].ctx, span(1, vfs.WriteLock, 0, 0), false))
		u[1].close(other)
		size = 1 << 30
		for _, replica := range u[1:] {
			replica.Stop()
			replica.ok(replica.Start())
		}
		time.Sleep(time.Minute)
		u[0].ok(f.Lock(u[0].ctx, flock(vfs.WriteLock), false))
	})
}

func TestAStrictLockThatIsInterruptedWhileItsFileIsSentSaysSo(t *testing.T) {
	run(t, strictly(distant(3)), func(t *testing.T, w *sim.World, u []*user) {
		u[0].do("write f old")
		u[0].opts.ReadYourWrites = true
		f := u[0].open("f")
		defer delayRequests(w, putRequest, 5*time.Second)()
		u[0].ok(errors.Join(f.Write(u[0].ctx, []byte("new"), 0), f.Flush(u[0].ctx)))
		ctx, interrupt := context.WithCancel(t.Context())
		time.AfterFunc(2*time.Second, interrupt)
		u[0].fails("the lock", errs.Interrupted, f.Lock(ctx, flock(vfs.WriteLock), true))
	})
}

const getRequest, putRequest = 4, 5 // a request's second byte, but for its top bit

// delayRequests delays the first machine's requests of one kind. Its pings go on, so it finds nobody down.
func delayRequests(w *sim.World, kind byte, by time.Duration) (mend func()) {
	return w.Intercept(func(m *sim.Message) {
		if m.From == 0 && !m.Reply && m.Data[1]&^0x80 == kind {
			m.Delay = by
		}
	})
}

func TestCallsOnLocksEndInTimeThoughSeveralStepsAreSlow(t *testing.T) {
	own := span(1, vfs.WriteLock, 0, 0)
	for name, stage := range map[string]func(w *sim.World, u *user, f *vfs.File) (call func() error){
		"a lock": func(w *sim.World, u *user, f *vfs.File) func() error {
			u.ok(f.Write(u.ctx, []byte("new"), 0))
			_ = f.Flush(u.ctx) // it stays in the journal
			delayRequests(w, getRequest, 3*time.Second)
			return func() error { return f.Lock(u.ctx, own, false) }
		},
		"a release": func(_ *sim.World, u *user, f *vfs.File) func() error {
			u.ok(f.Write(u.ctx, []byte("new"), 0))
			return func() error { return f.Release(u.ctx) }
		},
		"an unlock behind another call": func(w *sim.World, u *user, f *vfs.File) func() error {
			u.ok(f.Write(u.ctx, []byte("new"), 0))
			delayRequests(w, getRequest, 4*time.Second)
			time.AfterFunc(13*time.Second, func() { _, _ = f.TestLock(u.ctx, span(2, vfs.ReadLock, 5, 5)) })
			return func() error { return f.Lock(u.ctx, span(1, vfs.Unlocked, 0, 0), false) }
		},
	} {
		t.Run(name, func(t *testing.T) {
			run(t, strictly(distant(3)), func(t *testing.T, w *sim.World, u []*user) {
				u[0].do("write f old")
				f, other := u[0].open("f"), u[1].open("f")
				u[1].ok(other.Lock(t.Context(), span(1, vfs.WriteLock, 9, 9), false))
				if name != "a lock" {
					u[0].ok(f.Lock(t.Context(), own, false))
				}
				mend := delayRequests(w, putRequest, time.Minute)
				call := stage(w, u[0], f)
				var err error
				if d := took(func() { err = call() }); err == nil || d > 15*time.Second {
					t.Errorf("it gave %v after %v", err, d)
				}
				mend()
				time.Sleep(2 * time.Minute)
				u[1].ok(other.Lock(t.Context(), own, false))
			})
		})
	}
}
