package vfs_test

import (
	"errors"
	"testing"
	"time"

	"p2pfs/internal/vfs"
	"p2pfs/sim"
	"p2pfs/sim/topology"
)

func slowLinks(bytesPerSecond int64) sim.Config {
	return sim.Config{Nodes: 3, Topology: topology.Constant{Delay: 20 * time.Millisecond, Bandwidth: bytesPerSecond}}
}

// copyIn writes as cp does.
func (u *user) copyIn(p, content string) error {
	f, err := u.create(p, vfs.OpenFlags{Write: true})
	if err != nil {
		return err
	}
	for at := 0; at < len(content) && err == nil; at += 128 << 10 {
		err = f.Write(u.ctx, []byte(content[at:min(at+128<<10, len(content))]), int64(at))
	}
	return errors.Join(err, f.Sync(u.ctx), f.Release(u.ctx))
}

func TestAWriteOutlastsBatchesThatTakeLongerThanItsPatience(t *testing.T) {
	run(t, slowLinks(50_000), func(t *testing.T, w *sim.World, u []*user) {
		content := noise(12 << 20)
		u[0].ok(u[0].copyIn("f", content))
		w.Partition(0)
		if got, err := u[1].read("f"); err != nil || got != content {
			t.Errorf("without the writer, %d bytes read back: %v", len(got), err)
		}
	})
}

func TestPingsThatQueueBehindDataTakeNobodyDown(t *testing.T) {
	run(t, slowLinks(100_000), func(t *testing.T, w *sim.World, u []*user) {
		u[0].sync()
		before, start := u[0].Node().Stats().Downs, time.Now()
		w.Intercept(func(m *sim.Message) {
			if age := time.Since(start); m.From == 0 && len(m.Data) < 1000 && age > 2*time.Second && age < 20*time.Second {
				m.Delay = 4 * time.Second
			}
		})
		u[0].ok(u[0].copyIn("f", noise(3<<20)))
		if downs := u[0].Node().Stats().Downs - before; downs > 0 || time.Since(start) < 25*time.Second {
			t.Errorf("members were found down %d times in %v", downs, time.Since(start))
		}
	})
}
