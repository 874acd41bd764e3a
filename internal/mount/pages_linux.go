package mount

import (
	"sync"
	"sync/atomic"

	"p2pfs/internal/vfs"
)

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

// renew returns once the kernel has no pages but those of content. With 0 it drops them all.
func (a *adapter) renew(n *known, content uint64) {
	p := &n.pages
	p.dropping.Lock()
	defer p.dropping.Unlock()
	p.mu.Lock()
	stale := p.filled && (content == 0 || content != p.content)
	p.filled, p.content = p.filled && !stale, content
	p.mu.Unlock()
	if stale {
		a.cache.kernel.dropPages(n.number)
	}
}

// dropLater is for a request that holds a page's lock itself.
func (a *adapter) dropLater(n *known) {
	if n.pages.due.Swap(true) {
		return
	}
	go func() {
		n.pages.dropping.Lock()
		defer n.pages.dropping.Unlock()
		n.pages.due.Store(false)
		a.cache.kernel.dropPages(n.number)
	}()
}

// show prepares the kernel's pages for a reply to GETATTR or LOOKUP, and
// reports whether it may cache that reply.
func (a *adapter) show(n *known, attr vfs.Attr) bool {
	if attr.Mode&vfs.TypeMask != vfs.TypeFile {
		return true
	}
	p := &n.pages
	p.mu.Lock()
	resized, stale := p.size != attr.Size, p.filled && p.content != attr.Content
	p.size = attr.Size
	p.mu.Unlock()
	switch {
	case attr.Content == 0: // its times change again when it is committed
		return false
	case !stale || n.open.empty(): // the next open sees to them
		return true
	case resized:
		// A drop would void this reply, and a read that waits for the size would
		// end short. The kernel drops pages for a new size, and the next reply makes sure.
		return false
	}
	a.renew(n, attr.Content)
	return false
}
