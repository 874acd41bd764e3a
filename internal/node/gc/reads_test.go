package gc_test

import (
	"bytes"
	"sync"
	"testing"
	"time"

	"p2pfs/dht"
	"p2pfs/internal/node"
	"p2pfs/internal/vfs"
	"p2pfs/sim"
)

// lateBy is longer than a delete and a purge take, and shorter than a request may.
const lateBy = 3 * time.Second

// withSlowReader gives a test a file on three replicas, and a fourth member that hasn't read it.
func withSlowReader(t *testing.T, test func(t *testing.T, owner, reader user, id vfs.ID)) {
	cfg := sim.Config{Nodes: 4, Tune: func(i int, cfg *node.Config) {
		if cfg.NoLeases = true; i == 3 {
			cfg.StoreSize = 0
		}
	}}
	run(t, cfg, func(t *testing.T, u []user) {
		u[0].write("f", noise(1, big), 0)
		u[0].sync()
		test(t, u[0], u[3], u[0].find("f"))
	})
}

// startLate starts a call, and holds back those of its first messages about an inode for which late is true.
func (u user) startLate(calls *sync.WaitGroup, id vfs.ID, late func(*sim.Message) bool, call func()) {
	until := time.Now().Add(10 * time.Millisecond)
	u.world.Intercept(func(m *sim.Message) {
		caller, request := m.From, m.Data
		if m.Reply {
			caller, request = m.To, m.Request
		}
		if time.Now().Before(until) && caller == u.Index && bytes.Contains(request, id[:]) && late(m) {
			m.Delay = lateBy
		}
	})
	calls.Go(call)
}

func TestAFileThatIsBeingOpenedOutlivesItsDeleteAndAPurge(t *testing.T) {
	for name, late := range map[string]func(*sim.Message) bool{
		"one replica is asked in time": func(m *sim.Message) bool { return !m.Reply && m.To != 0 },
		"all answers are late":         func(m *sim.Message) bool { return m.Reply },
	} {
		t.Run(name, func(t *testing.T) {
			withSlowReader(t, func(_ *testing.T, owner, reader user, id vfs.ID) {
				var calls sync.WaitGroup
				var f *vfs.File
				reader.startLate(&calls, id, late, func() { f = must(reader.fs().Open(reader.ctx, id, vfs.OpenFlags{Write: true})) })
				time.Sleep(lateBy / 10)
				owner.remove("f")
				owner.purge()
				calls.Wait()
				check(f.Write(reader.ctx, []byte("end"), vfs.Append))
				reader.close(f)
				reader.sync()
				owner.expect("f", append(noise(1, big), "end"...))
			})
		})
	}
}

func TestAReadThatBeginsDuringACatchUpBringsBackNoCollectedFile(t *testing.T) {
	withSlowReader(t, func(t *testing.T, owner, reader user, id vfs.ID) {
		must(reader.fs().Stat(reader.ctx, id))
		owner.remove("f")
		var calls sync.WaitGroup
		start := sync.OnceFunc(func() {
			reader.startLate(&calls, id, func(m *sim.Message) bool { return !m.Reply }, func() { must(reader.fs().Stat(reader.ctx, id)) })
		})
		owner.world.Intercept(func(m *sim.Message) {
			if m.Reply && m.To == reader.Index && bytes.Contains(m.Data, id[:]) { // the first is a listing for the catch-up
				m.Delay = lateBy / 100
				start()
			}
		})
		if r := owner.purge(); r.Deleted != 1 {
			t.Errorf("the purge gave %+v", r)
		}
		calls.Wait()
		if attr, err := reader.fs().Stat(reader.ctx, id); err == nil && attr.Nlink > 0 {
			t.Error("the reader takes the file to have a name")
		}
	})
}

func TestALateReadRepairBringsBackNoCollectedFile(t *testing.T) {
	for name, c := range map[string]struct{ readDeleted, restart bool }{
		"the live version, after a restart":    {false, true},
		"the deleted version":                  {true, false},
		"the deleted version, after a restart": {true, true},
	} {
		t.Run(name, func(t *testing.T) {
			withSlowReader(t, func(t *testing.T, owner, reader user, id vfs.ID) {
				slow, remove := owner.world.Machines[2], sync.OnceFunc(func() { owner.remove("f") })
				if c.readDeleted {
					remove()
					owner.sync()
				}
				// The read returns without this replica, and asks it again once the request has timed out.
				stop := owner.world.Intercept(func(m *sim.Message) {
					m.Drop = m.From == reader.Index && m.To == slow.Index && bytes.Contains(m.Data, id[:])
				})
				must(reader.Node().DHT.Get(reader.ctx, dht.Query{ID: id}))
				time.Sleep(lateBy / 10)
				stop()
				remove()
				if r := owner.purge(); r.Deleted != 1 {
					t.Fatalf("the purge gave %+v", r)
				}
				if c.restart {
					slow.Crash()
					check(slow.Start())
				}
				time.Sleep(time.Minute)
				for _, m := range owner.world.Machines {
					if len(must(m.Node().DHT.Blocks().Versions(id))) > 0 {
						t.Errorf("machine %d has the file again", m.Index)
					}
				}
			})
		})
	}
}

func TestALateWriteToAReplicaThatMissedAFileDoesNotBringItBack(t *testing.T) {
	run(t, sim.Config{Nodes: 3}, func(t *testing.T, u []user) {
		owner, late := u[0], u[2]
		late.Stop()
		f := owner.open("f")
		check(f.Write(owner.ctx, noise(1, big), 0))
		check(f.Sync(owner.ctx))
		owner.close(f)
		id := owner.find("f")
		live := must(owner.Node().DHT.Blocks().Versions(id))
		owner.remove("f")
		time.Sleep(time.Second)
		// The replica is back for the purge, but its repair doesn't get as far as the file.
		stop := owner.world.Intercept(func(m *sim.Message) {
			m.Drop = m.Reply && m.To == late.Index && bytes.Contains(m.Request, id[:]) && len(m.Data) > len(live[0].Raw)/2
		})
		check(late.Start())
		owner.purge()
		stop()
		must(late.Node().DHT.Blocks().HoldVersions(live)) // as a write does that was under way
		time.Sleep(10 * time.Minute)
		owner.purge()
		for _, m := range u {
			if len(must(m.Node().DHT.Blocks().Versions(id))) > 0 {
				t.Errorf("machine %d has the file again", m.Index)
			}
		}
	})
}
