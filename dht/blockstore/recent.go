package blockstore

import (
	"bytes"
	"slices"
	"sort"
	"sync"

	"p2pfs/internal/syncutil"
)

// maxRecent is how many changes a recentLog has before it forgets the older half.
const maxRecent = 1 << 15

// recentLog has the PKBs that were received last, so that a listing of what is new needn't go through all.
type recentLog struct {
	grown syncutil.Event

	mu        sync.Mutex
	changes   []recentChange // in the order of their stamps
	forgotten int64          // the stamp of the latest change that it no longer has
}

type recentChange struct {
	stamp int64
	key   Key
}

func (l *recentLog) add(it Item) {
	defer l.grown.Fire()
	l.mu.Lock()
	defer l.mu.Unlock()
	if len(l.changes) == maxRecent {
		l.forgotten = l.changes[maxRecent/2-1].stamp
		l.changes = slices.Delete(l.changes, 0, maxRecent/2)
	}
	l.changes = append(l.changes, recentChange{it.Stamp, it.Key})
}

// since returns the keys of the changes after a stamp, sorted, unless it has forgotten some.
func (l *recentLog) since(stamp int64) (keys []Key, whole bool) {
	l.mu.Lock()
	if whole = stamp > 0 && stamp >= l.forgotten; whole {
		for _, c := range l.changes[sort.Search(len(l.changes), func(i int) bool { return l.changes[i].stamp > stamp }):] {
			keys = append(keys, c.key)
		}
	}
	l.mu.Unlock()
	slices.SortFunc(keys, func(a, b Key) int { return bytes.Compare(a[:], b[:]) })
	return slices.Compact(keys), whole
}
