package treecopy

import (
	"context"
	"errors"
	"io/fs"

	"p2pfs/internal/pathfs"
	"p2pfs/internal/syncutil"
)

// smallSparse is the largest file whose holes aren't looked for.
const smallSparse = 64 << 10

var errOverDir = errors.New("it is a folder, and a file can't replace one")

// copyBatch copies names of one folder that aren't directories.
func (c *copier) copyBatch(ctx context.Context, f *folder, batch []*item) {
	if batch[0].source.Size > pathfs.MaxIO && batch[0].first == nil {
		c.large <- struct{}{}
		defer func() { <-c.large }()
	}
	var items []*item
	var files []*whole
	for _, it := range batch {
		unchanged, w, err := c.begin(ctx, f, it)
		if c.lostRace(ctx, it, err) {
			unchanged, w, err = c.begin(ctx, f, it)
		}
		if w != nil {
			items, files = append(items, it), append(files, w)
		} else {
			c.finish(ctx, it, unchanged, err)
		}
	}
	c.to.store(ctx, files)
	for i, w := range files {
		if w.close(); w.err == nil {
			c.report.Bytes.Add(int64(len(w.data)))
		}
		c.finish(ctx, items[i], false, c.putInPlace(ctx, items[i], w.path, w.err))
	}
}

// lostRace reports whether another command has just made an item's name in the volume, and notes what is there.
func (c *copier) lostRace(ctx context.Context, it *item, err error) bool {
	if _, intoVolume := c.to.(volume); !intoVolume || it.old != nil || !errors.Is(err, fs.ErrExist) {
		return false
	}
	it.old, err = c.lookUp(ctx, it.to)
	return err == nil
}

func (c *copier) finish(ctx context.Context, it *item, unchanged bool, err error) {
	switch it.ok = err == nil; {
	case err != nil:
		c.fail(ctx, at(c.to, it.to, err))
	case unchanged:
		c.report.Unchanged.Add(1)
	default:
		c.report.Copied.Add(1)
	}
	if it.done != nil {
		close(it.done)
	}
}

// begin copies an item, or returns the regular file that is left to store.
func (c *copier) begin(ctx context.Context, f *folder, it *item) (unchanged bool, w *whole, err error) {
	if err := ctx.Err(); err != nil {
		return false, nil, err
	} else if it.old != nil && it.old.Mode.IsDir() {
		return false, nil, errOverDir
	}
	if it.first != nil && syncutil.On(ctx, it.first.done) == nil && it.first.ok {
		unchanged, err = c.link(ctx, f, it)
		return unchanged, nil, err
	}
	if c.hasContent(ctx, it) {
		a, err := c.attrsOf(ctx, it.from, it.source)
		if err != nil || c.hasAttrs(ctx, it, a) {
			return true, nil, err
		} else if it.old.Nlink <= it.source.Nlink { // or another file's name would get them too
			return true, nil, c.to.setAttrs(ctx, it.to, a)
		}
	}
	if c.open(ctx, f); !it.source.Mode.IsRegular() {
		return false, nil, c.copyNode(ctx, it)
	}
	w, err = c.read(ctx, it)
	return false, w, err
}

// hasContent reports whether the destination differs from the source in its attributes at most.
func (c *copier) hasContent(ctx context.Context, it *item) bool {
	source, old := it.source, it.old
	if old == nil || it.force || old.Mode.Type() != source.Mode.Type() {
		return false
	} else if !source.Mode.IsRegular() {
		return old.Target == source.Target && old.Rdev == source.Rdev
	}
	verdict := judge(source, *old)
	return verdict == same && !it.alone || verdict != different && sameBytes(ctx, c.from, it.from, c.to, it.to)
}

// placeFor returns where to make an item's copy: at its path if that is free, and else beside it.
func (c *copier) placeFor(ctx context.Context, it *item) string {
	if it.old == nil {
		return it.to
	}
	part := partPath(c.to, it.to)
	_ = c.to.remove(ctx, part) // there is rarely one
	return part
}

// putInPlace gives what was made at a path the item's name, or clears it away after an error.
func (c *copier) putInPlace(ctx context.Context, it *item, path string, err error) error {
	if path == it.to {
		return err
	} else if err == nil {
		err = c.to.rename(ctx, path, it.to)
	}
	if err != nil {
		_ = c.to.remove(context.WithoutCancel(ctx), path) // it may not have been made
	}
	return err
}

func (c *copier) link(ctx context.Context, f *folder, it *item) (unchanged bool, err error) {
	if it.old != nil {
		first, err := c.to.stat(ctx, it.first.to, false)
		if err != nil || first.Ino == it.old.Ino && first.device == it.old.device && first.Ino != 0 {
			return true, err
		}
	}
	c.open(ctx, f)
	path := c.placeFor(ctx, it)
	return false, c.putInPlace(ctx, it, path, c.to.link(ctx, it.first.to, path))
}

// copyNode copies a symlink or a special file.
func (c *copier) copyNode(ctx context.Context, it *item) error {
	a, err := c.attrsOf(ctx, it.from, it.source)
	if err != nil {
		return err
	}
	path := c.placeFor(ctx, it)
	if err = c.to.make(ctx, path, pathfs.Node{Mode: it.source.Mode, Rdev: it.source.Rdev, Target: it.source.Target}); err == nil {
		err = c.to.setAttrs(ctx, path, a)
	}
	return c.putInPlace(ctx, it, path, err)
}

// read reads a small file, or opens a large one.
func (c *copier) read(ctx context.Context, it *item) (w *whole, err error) {
	w = &whole{path: it.to, isNew: it.old == nil}
	if it.source.Size <= smallSparse || it.source.Size <= pathfs.MaxIO && !it.source.sparse() {
		w.data, w.source, err = c.from.read(ctx, it.from)
	} else if w.reader, w.source, err = c.from.open(ctx, it.from); err == nil {
		w.fill = func(write func([]byte, int64) error) error {
			return at(c.from, it.from, eachPiece(ctx, w.reader, w.source, func(p []byte, offset int64) error {
				c.report.Bytes.Add(int64(len(p)))
				return at(c.to, it.to, write(p, offset))
			}))
		}
	}
	if err == nil {
		w.attrs, err = c.attrsOf(ctx, it.from, w.source)
	}
	if err != nil {
		w.close()
		return nil, at(c.from, it.from, err)
	}
	// The volume gives the content to the file that has the name, which must be fit for that.
	if _, intoVolume := c.to.(volume); intoVolume && it.old != nil && (!it.old.Mode.IsRegular() || it.old.Nlink > 1 || it.old.Mode&ownerWrites == 0) {
		w.path = c.placeFor(ctx, it)
	}
	return w, nil
}
