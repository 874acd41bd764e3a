package treecopy

import (
	"context"
	"errors"
	"io/fs"
	"iter"
	"strings"

	"p2pfs/internal/pathfs"
)

var (
	errOverFile   = errors.New("it is no folder, and a folder can't replace it")
	errIntoItself = errors.New("a folder can't be copied into itself")
)

// add puts an item that isn't a directory into a folder's next batch.
func (c *copier) add(ctx context.Context, f *folder, it *item) {
	if id := (inode{it.source.device, it.source.Ino}); it.source.Nlink > 1 {
		if it.first = c.linked[id]; it.first == nil {
			it.done, c.linked[id] = make(chan struct{}), it
		}
	}
	// A link waits for its first name, which must be with a worker by then.
	if f.bytes += it.source.Size; f.bytes > batchBytes || len(f.batch) == batchFiles || it.first != nil {
		c.flush(ctx, f)
		f.bytes = it.source.Size
	}
	f.batch = append(f.batch, it)
}

// flush hands a folder's batch to a worker, and waits for one to be free.
func (c *copier) flush(ctx context.Context, f *folder) {
	batch := f.batch
	if f.batch, f.bytes = nil, 0; len(batch) == 0 {
		return
	}
	f.users.Add(1)
	c.work.Go(func() error {
		c.copyBatch(ctx, f, batch)
		c.leave(ctx, f)
		return nil
	})
}

// databaseOf returns the name of the SQLite database whose log a file may be, or "".
func databaseOf(name string) string {
	for _, suffix := range []string{"-wal", "-journal"} {
		if database, ok := strings.CutSuffix(name, suffix); ok {
			return database
		}
	}
	return ""
}

// copyDir copies a directory and all below it. With a mark, the copy is to remember that name.
func (c *copier) copyDir(ctx context.Context, parent *folder, it *item, mark string) {
	f := &folder{item: it, parent: parent, marked: mark != "", failed: c.report.Failed.Load()}
	if err := c.enter(ctx, f, mark); err != nil {
		c.fail(ctx, at(c.to, it.to, err))
		return
	}
	parent.users.Add(1)
	f.users.Add(1)
	defer c.leave(ctx, f)
	dirs := c.addFiles(ctx, f)
	c.flush(ctx, f)
	for _, dir := range dirs {
		if ctx.Err() == nil {
			c.copyDir(ctx, f, dir, "")
		}
	}
}

// enter makes a folder's destination, or checks the one that is there. That is never a symlink, so nothing below it is outside the copy.
func (c *copier) enter(ctx context.Context, f *folder, mark string) error {
	if f.old != nil {
		if f.ino = f.old.Ino; !f.old.Mode.IsDir() {
			return errOverFile
		}
	}
	switch {
	case f.isBeingFilled(f.source):
		return errIntoItself
	case f.old != nil && f.old.Mode&(ownerAll&^ownerWrites) == ownerAll&^ownerWrites:
		return nil
	case f.old != nil:
		c.open(ctx, f)
		return nil
	}
	if c.open(ctx, f.parent); mark != "" {
		ctx = context.WithoutCancel(ctx) // without its mark, the next run would copy into it
	}
	if err := c.to.make(ctx, f.to, pathfs.Node{Mode: fs.ModeDir | f.source.Mode.Perm()&^0o022 | ownerAll}); err != nil {
		return err
	} else if mark != "" {
		if err := c.to.mark(ctx, f.to, mark); err != nil {
			return err
		}
	}
	made, err := c.to.stat(ctx, f.to, false)
	f.ino = made.Ino
	return err
}

// addFiles goes through both sides' listings of a folder together. It adds the files to batches, and returns the directories.
func (c *copier) addFiles(ctx context.Context, f *folder) (dirs []*item) {
	there := finder{ended: f.old == nil}
	if !there.ended {
		var stop func()
		there.next, stop = iter.Pull2(c.to.list(ctx, f.to))
		defer stop()
	}
	replaced := map[string]bool{}
	for source, err := range c.from.list(ctx, f.from) {
		if ctx.Err() != nil || source.Name == "" {
			c.fail(ctx, at(c.from, f.from, err))
			break
		}
		it, err := c.itemIn(f.from, f.to, source, err)
		if err == nil {
			if it.old, err = there.find(source.Name); there.broken {
				c.fail(ctx, at(c.to, f.to, err))
				break
			}
			err = at(c.to, it.to, err)
		}
		switch {
		case err != nil:
			c.fail(ctx, err)
		case source.Mode.IsDir():
			if !c.report.leavesOut(it.from) {
				dirs = append(dirs, it)
			}
		default:
			// In the volume, a database that is replaced takes its log along.
			if it.force = replaced[databaseOf(source.Name)]; it.old != nil && source.Mode.IsRegular() && judge(source, *it.old) != same {
				replaced[source.Name] = true
			}
			c.add(ctx, f, it)
		}
	}
	return dirs
}

// itemIn returns the item for an entry of a directory, or the error with which that was listed.
func (c *copier) itemIn(from, to string, source entry, listed error) (it *item, err error) {
	it = &item{source: source}
	if it.from, err = c.from.join(from, source.Name); err != nil {
		return nil, at(c.from, from+"/"+source.Name, err)
	} else if listed != nil {
		return nil, at(c.from, it.from, listed)
	}
	it.to, err = c.to.join(to, source.Name)
	return it, at(c.from, it.from, err)
}

// finder looks names up in a listing, in ascending order.
type finder struct {
	next          func() (entry, error, bool)
	entry         entry
	err           error
	ended, broken bool
}

// find returns nil if nothing has the name.
func (f *finder) find(name string) (*entry, error) {
	for !f.ended && f.entry.Name < name {
		var more bool
		f.entry, f.err, more = f.next()
		f.ended, f.broken = f.entry.Name == "", more && f.entry.Name == ""
	}
	switch {
	case f.broken:
		return nil, f.err
	case f.entry.Name != name || errors.Is(f.err, fs.ErrNotExist):
		return nil, nil
	}
	return new(f.entry), f.err
}
