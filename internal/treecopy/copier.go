package treecopy

import (
	"bytes"
	"context"
	"errors"
	"io/fs"
	"os"
	"slices"
	"sync"
	"sync/atomic"

	"golang.org/x/sync/errgroup"

	"p2pfs/internal/errs"
	"p2pfs/internal/pathfs"
)

// Limits. A copy also holds the names of each local directory that it is in, and a path for each file that has hard links.
const (
	workers = 8
	// A worker takes up to so many files of one directory, with about so many bytes. A file over pathfs.MaxIO goes alone.
	batchFiles, batchBytes = 64, 1 << 20
	// largeAtOnce is how many such files are under way, as the node has buffers for each.
	largeAtOnce = 2
)

// Report follows a copy. Its counts may be read at any time. Its functions must be set, and are called one at a time.
type Report struct {
	// Copied and Unchanged count all names but those of directories. Failed counts the calls of Fail.
	Copied, Unchanged, Failed atomic.Int64
	Bytes                     atomic.Int64 // of the files that are copied, so far

	// Fail is told of each path that isn't copied, with an error that names it.
	Fail func(error)
	// Warn is told once of each kind of attribute that is left out.
	Warn func(string)
	// LeaveOut, which may be nil, says why a directory below a source isn't to be copied, if it isn't. Warn is told that.
	LeaveOut func(dir string) (why string)

	mu     sync.Mutex
	warned map[string]bool
}

func (r *Report) fail(err error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.Failed.Add(1)
	r.Fail(err)
}

func (r *Report) leavesOut(dir string) bool {
	if r.LeaveOut == nil {
		return false
	}
	why := r.LeaveOut(dir)
	if why != "" {
		r.warn(why)
	}
	return why != ""
}

func (r *Report) warn(text string) {
	const maxWarnings = 100
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.warned == nil {
		r.warned = map[string]bool{}
	}
	if !r.warned[text] && len(r.warned) < maxWarnings {
		r.warned[text] = true
		r.Warn(text)
	}
}

// copier is one run. One goroutine walks the trees, and hands batches of files to the workers.
type copier struct {
	from, to side
	report   *Report
	stop     context.CancelCauseFunc
	work     errgroup.Group
	large    chan struct{}
	linked   map[inode]*item // the first name of each file that has several; for the walk alone
	uid, gid uint32
	groups   []int
}

type inode struct{ device, number uint64 }

// item is one name to copy.
type item struct {
	from, to string
	source   entry
	old      *entry // what has the name at the destination, if anything
	force    bool   // it is copied even if it seems unchanged
	alone    bool   // it is the only source, so it may well be another file than last time

	first *item         // an earlier name of the same file
	done  chan struct{} // if others may have this one as their first; closed once ok is set
	ok    bool
}

func newCopier(from, to side, r *Report, stop context.CancelCauseFunc) *copier {
	c := &copier{from: from, to: to, report: r, stop: stop, large: make(chan struct{}, largeAtOnce), linked: map[inode]*item{}}
	c.uid, c.gid = uint32(os.Geteuid()), uint32(os.Getegid())
	c.groups, _ = os.Getgroups() // Windows has none
	c.work.SetLimit(workers)
	return c
}

// fail reports an error that names its path. It ends the copy instead if all the rest would meet that error too.
func (c *copier) fail(ctx context.Context, err error) {
	switch kind := errs.KindOf(err); {
	case err == nil || ctx.Err() != nil:
	case kind == errs.ReadOnly || kind == errs.Interrupted || kind == errs.Unreachable && !c.sourceAnswers(ctx):
		c.stop(err)
	default:
		c.report.fail(err)
	}
}

// lookUp returns nil if nothing has a path at the destination.
func (c *copier) lookUp(ctx context.Context, path string) (*entry, error) {
	e, err := c.to.stat(ctx, path, false)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	return &e, at(c.to, path, err)
}

// sourceAnswers reports whether the source is a volume of which some is within reach.
func (c *copier) sourceAnswers(ctx context.Context) bool {
	v, isVolume := c.from.(volume)
	if !isVolume {
		return false
	}
	_, err := v.Stat(ctx, ".")
	return err == nil
}

// attrsOf returns the attributes for a copy. As in cp -a, it has an owner and a group only if this user may give them, and else no set-ID bit.
func (c *copier) attrsOf(ctx context.Context, path string, e entry) (a attrs, err error) {
	a.Change = pathfs.Change{Atime: e.Atime, Mtime: e.Mtime}
	mode, isRoot := e.Mode&^fs.ModeType, c.uid == 0
	if e.UID != c.uid && isRoot {
		a.UID = &e.UID
	} else if e.UID != c.uid {
		mode &^= fs.ModeSetuid
	}
	if e.GID != c.gid && (isRoot || slices.Contains(c.groups, int(e.GID))) {
		a.GID = &e.GID
	} else if e.GID != c.gid {
		mode &^= fs.ModeSetgid
	}
	if !e.isSymlink() {
		a.Mode = &mode
	}
	a.xattrs, err = c.from.xattrs(ctx, path, e)
	delete(a.xattrs, markXattr)
	return a, at(c.from, path, err)
}

// hasAttrs reports whether what is at an item's destination has some attributes already.
// The volume may keep no owners, so a change of those shows only in the source's ctime.
func (c *copier) hasAttrs(ctx context.Context, it *item, a attrs) bool {
	old := it.old
	if old == nil || !old.Mtime.Equal(a.Mtime) || a.Mode != nil && *a.Mode != old.Mode&^fs.ModeType || changedSince(it.source, *old) {
		return false
	} else if len(a.xattrs) == 0 {
		return true
	}
	has, err := c.to.xattrs(ctx, it.to, *old)
	for name, value := range a.xattrs {
		if its, ok := has[name]; !ok || !bytes.Equal(its, value) {
			return false
		}
	}
	return err == nil
}
