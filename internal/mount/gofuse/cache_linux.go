package gofuse

import (
	"context"
	"maps"
	"sync"
	"time"

	"p2pfs/internal/syncutil"
	"p2pfs/internal/vfs"
)

const (
	// maxNameTimeout bounds a recall's wait for a directory that a blocked call has locked.
	maxNameTimeout = time.Second
	maxNames       = 1 << 16 // with a timeout running, in one mount
)

// cache hands out the timeouts of attributes and names, and takes them back.
type cache struct {
	kernel kernel
	inodes *inodes

	mu    sync.Mutex
	clock tick
	// recalled is the last recall of any ID with that first byte. It covers inodes that have no number yet.
	recalled [256]tick
	queue    []queuedName // oldest first
}

type queuedName struct {
	dir  *inode
	name string
	timeout
}

// begin must come before the call whose result is to be cached.
func (c *cache) begin() tick {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.clock
}

func (c *cache) next() tick {
	c.clock++
	return c.clock
}

// left is how much of valid a reply may use: none, if a recall has overtaken it.
func (c *cache) left(n *inode, began tick, valid time.Time) time.Duration {
	if valid.IsZero() || c.recalled[n.id[0]] > began {
		return 0
	}
	return max(time.Until(valid)-replyLag, 0)
}

// attrTimeout is only for GETATTR, LOOKUP and READDIRPLUS, whose replies dropAttrs can invalidate.
func (c *cache) attrTimeout(n *inode, began tick, valid time.Time) time.Duration {
	c.mu.Lock()
	defer c.mu.Unlock()
	left := c.left(n, began, valid)
	if left > 0 {
		n.attrs = timeout{c.next(), later(n.attrs.expires, valid), n.attrs.arrives}
	}
	return left
}

// createdTimeout is attrTimeout for CREATE, which would otherwise be followed by a GETATTR.
func (c *cache) createdTimeout(n *inode, began tick, valid time.Time) time.Duration {
	c.mu.Lock()
	n.attrs.arrives = time.Now().Add(replyLag)
	c.mu.Unlock()
	return c.attrTimeout(n, began, valid)
}

// arrived comes with a request on the handle that CREATE gave, which proves that its reply has been taken in.
func (c *cache) arrived(n *inode) {
	c.mu.Lock()
	defer c.mu.Unlock()
	n.attrs.arrives = time.Time{}
}

// nameTimeout is for a reply about a name. With again set, the kernel may be revalidating it.
func (c *cache) nameTimeout(dir *inode, name string, began tick, valid time.Time, again bool) time.Duration {
	c.mu.Lock()
	defer c.mu.Unlock()
	now, left := time.Now(), min(c.left(dir, began, valid), maxNameTimeout-replyLag)
	for len(c.queue) > 0 && c.queue[0].expires.Before(now) {
		c.queue[0].dir.dropName(c.queue[0].name, c.queue[0].given)
		c.queue[0], c.queue = queuedName{}, c.queue[1:]
	}
	if left == 0 || now.Before(dir.uncachedUntil) || len(c.queue) >= maxNames {
		return 0
	}
	t := timeout{expires: now.Add(left + replyLag)}
	if again {
		t.arrives = now.Add(replyLag)
	}
	c.addName(dir, name, t)
	return left
}

// cachesNames reports whether a directory's names get timeouts.
func (c *cache) cachesNames(dir *inode) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return !time.Now().Before(dir.uncachedUntil)
}

// hasName reports whether a name's timeout is running.
func (c *cache) hasName(dir *inode, name string) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return time.Now().Before(dir.names[name].expires)
}

// namesLapsed reports whether a directory's names get timeouts, and none is on record.
func (c *cache) namesLapsed(dir *inode) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return len(dir.names) == 0 && !time.Now().Before(dir.uncachedUntil)
}

// move comes before a rename, since the kernel takes a name's timeout along.
func (c *cache) move(fromDir *inode, from string, toDir *inode, to string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if t := fromDir.names[from]; time.Now().Before(t.expires) {
		c.addName(toDir, to, t)
	}
}

func (c *cache) addName(dir *inode, name string, t timeout) {
	if dir.names == nil {
		dir.names = map[string]timeout{}
	}
	old := dir.names[name]
	t = timeout{c.next(), later(old.expires, t.expires), later(old.arrives, t.arrives)}
	dir.names[name], c.queue = t, append(c.queue, queuedName{dir, name, t})
}

func later(a, b time.Time) time.Time {
	if a.After(b) {
		return a
	}
	return b
}

// noteListing reports whether the kernel may keep a listing: not if a recall has overtaken it.
func (c *cache) noteListing(dir *inode, began tick, tag dirTag) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.recalled[dir.id[0]] > began {
		return false
	}
	dir.listed = listed{c.next(), tag}
	return true
}

// keepListing returns once the kernel has no listing but the one with tag. With 0 it has none.
func (c *cache) keepListing(dir *inode, tag dirTag) {
	c.mu.Lock()
	had := dir.listed
	c.mu.Unlock()
	if had.tag == 0 || had.tag == tag {
		return
	}
	c.kernel.dropPages(dir.number)
	c.mu.Lock()
	defer c.mu.Unlock()
	if dir.listed == had {
		dir.listed = listed{}
	}
}

// recall returns once the kernel can't use what it has cached of id. A timeout
// stays on record until it is taken back, so that a second recall waits too.
func (c *cache) recall(id vfs.ID) { c.recallBut(id, nil) }

// changed comes after a change through one number of a directory, of which the kernel's other numbers know nothing.
func (c *cache) changed(n *inode) {
	if n.dir && len(c.inodes.findID(n.id)) > 1 {
		c.recallBut(n.id, n)
	}
}

func (c *cache) recallBut(id vfs.ID, but *inode) {
	c.mu.Lock()
	c.recalled[id[0]] = c.next()
	all := c.inodes.findID(id)
	c.mu.Unlock()
	for _, n := range all {
		if n != but {
			c.recallInode(n)
		}
	}
}

func (c *cache) recallInode(n *inode) {
	c.mu.Lock()
	n.suspendNames(false)
	attrs, names := n.attrs, maps.Clone(n.names)
	c.mu.Unlock()
	c.keepListing(n, 0)
	c.recallAttrs(n, attrs)
	start := time.Now()
	if c.recallNames(n, names); time.Since(start) >= replyLag/2 {
		c.mu.Lock()
		defer c.mu.Unlock()
		n.suspendNames(true)
	}
}

func (c *cache) recallAttrs(n *inode, t timeout) {
	time.Sleep(time.Until(t.arrives))
	// An inode that the kernel lacks is in a reply on its way there, or in a FORGET on its way here.
	for time.Now().Before(t.expires) && !c.kernel.dropAttrs(n.number) && c.inodes.find(n.number) != nil {
		time.Sleep(time.Millisecond)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if n.attrs.given == t.given {
		n.attrs = timeout{}
	}
}

// recallNames never waits beyond the timeouts: the directory's lock may be held
// by a call that waits for the very lease that is being recalled.
func (c *cache) recallNames(dir *inode, names map[string]timeout) {
	var last timeout
	for _, t := range names {
		last.expires, last.arrives = later(last.expires, t.expires), later(last.arrives, t.arrives)
	}
	if left := time.Until(last.expires); left <= 0 || !c.kernel.expiresNames() {
		time.Sleep(left)
		return
	}
	done := make(chan struct{})
	go func() {
		defer close(done)
		time.Sleep(time.Until(last.arrives))
		for name, t := range names {
			if time.Now().Before(t.expires) {
				c.kernel.expireName(dir.number, name)
			}
			c.mu.Lock()
			dir.dropName(name, t.given)
			c.mu.Unlock()
		}
	}()
	syncutil.Either(context.Background(), done, time.Until(last.expires))
}
