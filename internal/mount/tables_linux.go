package mount

import (
	"maps"
	"sync"
	"sync/atomic"

	"github.com/hanwen/go-fuse/v2/fuse"

	"p2pfs/internal/vfs"
)

// nodes numbers the inodes that the kernel remembers. An inode has one number
// however many names it has, and no number is used twice.
type nodes struct {
	mu       sync.Mutex
	byNumber map[uint64]*known
	byID     map[vfs.ID]*known
	last     uint64
}

// known is an inode that the kernel remembers.
type known struct {
	number  uint64
	id      vfs.ID
	dir     bool
	lookups uint64 // replies that named it, less those forgotten; guarded by nodes.mu

	timeouts
	pages    pages
	listings listings
	open     openFiles
	locked   atomic.Bool // it has been, through this mount
}

func newNodes(root vfs.ID) *nodes {
	t := &nodes{byNumber: map[uint64]*known{}, byID: map[vfs.ID]*known{}, last: fuse.FUSE_ROOT_ID - 1}
	t.remember(root, true)
	return t
}

// remember counts a lookup, and reports whether there were others.
func (t *nodes) remember(id vfs.ID, dir bool) (n *known, again bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	n = t.byID[id]
	if n == nil {
		t.last++
		n = &known{number: t.last, id: id, dir: dir}
		t.byID[id], t.byNumber[n.number] = n, n
	}
	n.lookups++
	return n, n.lookups > 1
}

func (t *nodes) forget(number, lookups uint64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	n := t.byNumber[number]
	if n == nil || number == fuse.FUSE_ROOT_ID {
		return
	}
	if n.lookups -= min(lookups, n.lookups); n.lookups == 0 {
		delete(t.byNumber, number)
		delete(t.byID, n.id)
	}
}

func (t *nodes) find(number uint64) *known {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.byNumber[number]
}

func (t *nodes) findID(id vfs.ID) *known {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.byID[id]
}

// handles numbers what is open, from 1. It gives nil for an unknown number.
type handles[T any] struct {
	mu   sync.Mutex
	open map[uint64]*T
	last uint64
}

func (t *handles[T]) add(h *T) uint64 {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.open == nil {
		t.open = map[uint64]*T{}
	}
	t.last++
	t.open[t.last] = h
	return t.last
}

func (t *handles[T]) find(number uint64) *T {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.open[number]
}

func (t *handles[T]) take(number uint64) *T {
	t.mu.Lock()
	defer t.mu.Unlock()
	defer delete(t.open, number)
	return t.open[number]
}

func (t *handles[T]) all() map[uint64]*T {
	t.mu.Lock()
	defer t.mu.Unlock()
	return maps.Clone(t.open)
}
