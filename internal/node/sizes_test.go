package node_test

import (
	"errors"
	"testing"
	"time"

	"p2pfs/internal/errs"
	"p2pfs/internal/member"
	"p2pfs/internal/store"
	"p2pfs/sim"
)

func TestUnequalMembersFillThePool(t *testing.T) {
	const unit, fileSize = 1 << 20, 60_000
	for _, c := range []struct {
		sizes []int64
		fits  int64 // at three copies, or two where a member is too small to matter
	}{{[]int64{25, 25, 2}, 25}, {[]int64{20, 16, 12, 8, 4}, 20}} {
		sizes := map[int]int64{}
		for i, size := range c.sizes {
			sizes[i] = size * unit
		}
		withFleet(t, len(sizes), member.Settings{}, sizes, func(f *fleet, m []*sim.Machine) {
			err := f.put(m[0], fileSize)
			for err == nil {
				err = f.put(m[0], fileSize)
			}
			if got := int64(len(f.files)) * fileSize; !errors.Is(err, errs.NoSpace) || got < c.fits*unit*8/10 {
				f.Errorf("%v took %d KiB, and then: %v", c.sizes, got>>10, err)
			}
			time.Sleep(settling)
			for i, each := range m {
				if stored := each.Node().Status().StoredBytes; stored > sizes[i] {
					f.Errorf("n%d stores %d bytes of %d", i, stored, sizes[i])
				}
			}
		})
	}
}

func TestALoweredStoreSizeHolds(t *testing.T) {
	for _, nodes := range []int{2, 3, 4} {
		withFleet(t, nodes, member.Settings{}, map[int]int64{}, func(f *fleet, m []*sim.Machine) {
			f.add(m[0], 150)
			f.sync(m...)
			m[1].Stop()
			f.sizes[1] = 1 << 20
			check(m[1].Start())
			time.Sleep(settling)
			if nodes == 2 {
				f.says(m[1], "more than its --store-size")
				if kept := len(held(m[1], store.ReplicaCHB)); kept < len(f.files) {
					f.Errorf("one of two has kept %d blocks", kept)
				}
			} else if stored := m[1].Node().Status().StoredBytes; stored > 1<<20 || nodes == 3 && stored < 1<<19 {
				f.Errorf("of %d members, the small one stores %d bytes", nodes, stored)
			}
			if nodes == 4 {
				f.copies(3)
			}
			m[0].Crash()
			f.reads(m[1])
		})
	}
}
