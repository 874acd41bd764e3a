package gofuse

import (
	"sync"
	"sync/atomic"
	"time"

	"p2pfs/internal/vfs"
)

// inode is an inode that the kernel remembers.
type inode struct {
	number  uint64
	id      vfs.ID
	dir     bool
	lookups uint64 // replies that named it, less those forgotten; guarded by inodes.mu

	// Where the kernel has a directory. Guarded by inodes.mu.
	at place
	// offered is set while it isn't known whether the kernel has moved it to at.
	offered bool
	// outdated is set if the directory has since been found elsewhere, under another number.
	outdated bool

	// What the kernel may have cached. Guarded by cache.mu.
	attrs         timeout
	names         map[string]timeout
	uncachedUntil time.Time
	contended     bool
	listed        listed

	pages    pages
	listings listings
	open     openFiles
	appends  appends
	direct   directWrites
	opener   atomic.Uint32 // the thread that last opened a directory
}

// count counts a lookup, and reports whether there were others. It needs the table's lock.
func (n *inode) count() (again bool) {
	n.lookups++
	return n.lookups > 1
}

// place is a name in a directory, as the kernel has it.
type place struct {
	parent *inode
	name   string
}

// anyAbove reports whether n or a directory above it matches. It needs the table's lock.
func (n *inode) anyAbove(match func(*inode) bool) bool {
	const maxDepth = 4096 // the kernel has no loops, but a rename that is on its way there may make one here
	for range maxDepth {
		if match(n) {
			return true
		}
		if n = n.at.parent; n == nil {
			return false
		}
	}
	return true
}

// tick orders requests, recalls and timeouts.
type tick uint64

type timeout struct {
	given   tick
	expires time.Time
	// arrives is when the reply has been taken in, if a recall can't invalidate it: a CREATE's
	// attributes, or a name that the kernel revalidates without the directory's lock.
	arrives time.Time
}

// A recalled directory gets no name timeouts for recalledTime. Once a recall has had to wait, it
// gets none until there has been no recall for contendedTime, so that contention pays that wait once.
const recalledTime, contendedTime = time.Second, 10 * time.Second

// suspendNames comes with a recall.
func (n *inode) suspendNames(waited bool) {
	now := time.Now()
	n.contended = waited || n.contended && now.Before(n.uncachedUntil)
	if n.uncachedUntil = now.Add(recalledTime); n.contended {
		n.uncachedUntil = now.Add(contendedTime)
	}
}

func (n *inode) dropName(name string, given tick) {
	if n.names[name].given == given {
		if delete(n.names, name); len(n.names) == 0 {
			n.names = nil
		}
	}
}

// listed is the listing that the kernel may trust. Its zero value is none.
type listed struct {
	given tick
	tag   dirTag
}

// pages is what the kernel's page cache holds of one file.
type pages struct {
	// dropping is held while the kernel drops them, which waits for the READs and
	// WRITEs that have locked some. So those never take it, and nor does SETATTR,
	// during which the kernel writes nothing back.
	dropping sync.Mutex
	due      atomic.Bool // a drop is waiting in the background

	mu      sync.Mutex
	filled  bool   // there may be any
	content uint64 // the Attr.Content that they all come from; 0 if unknown
	size    int64  // what the kernel probably takes for the size
}

// fill comes before a request that leaves pages behind.
func (p *pages) fill() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.filled = true
}

// saw comes after a request that read the file, with its content then.
func (p *pages) saw(content uint64) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.content != content {
		p.content = 0
	}
}

// changed comes after a request that changed the file, with its size then.
func (p *pages) changed(size int64) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.content, p.size = 0, size
}
