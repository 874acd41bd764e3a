package store

import (
	"math"

	"github.com/cockroachdb/pebble/v2/vfs"
	"golang.org/x/sys/unix"
)

// evict drops from the page cache those of some synced extents that lie in a pack.
func evict(f vfs.File, extents []extent, pack uint64) {
	from, to := int64(math.MaxInt64), int64(0)
	for _, at := range extents {
		if at.pack == pack {
			from, to = min(from, at.off), max(to, at.off+at.size)
		}
	}
	if f.Fd() != vfs.InvalidFd && from < to {
		_ = unix.Fadvise(int(f.Fd()), from, to-from, unix.FADV_DONTNEED) // it is only advice
	}
}
