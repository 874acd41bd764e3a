package treecopy

import (
	"context"
	"errors"
	"io/fs"
	"path/filepath"
	"strings"

	"p2pfs/internal/errs"
)

var (
	errNoFolder    = errors.New("there is no such folder: make it first")
	errOverSymlink = errors.New("it is a symlink: remove it, or name what it leads to")
	errSameName    = errors.New("an earlier source has the same name")
)

// target is the destination as the user has named it.
type target struct {
	path  string
	old   *entry // what is there, if anything; for a symlink to a directory, that directory
	alone bool   // there is one source
	names map[string]bool
	top   folder
}

func (t *target) isDir() bool { return t.old != nil && t.old.Mode.IsDir() }

// copyAll returns an error only if the destination is of no use.
func (c *copier) copyAll(ctx context.Context, sources []string, dest string) (err error) {
	t := &target{path: dest, alone: len(sources) == 1, names: map[string]bool{}}
	if t.old, err = c.lookUp(ctx, dest); err != nil {
		return err
	}
	link := t.old
	if link != nil && link.isSymlink() {
		if e, err := c.to.stat(ctx, dest, true); errs.KindOf(err) == errs.Unreachable {
			return at(c.to, dest, err)
		} else if err == nil && e.Mode.IsDir() {
			t.old = &e
		}
	}
	if parent, _ := c.to.split(withoutSlashes(dest)); !t.alone && !t.isDir() {
		return at(c.to, dest, errNoFolder)
	} else if t.old == nil && parent != "" {
		if _, err := c.to.stat(ctx, parent, true); errors.Is(err, fs.ErrNotExist) {
			return at(c.to, parent, errNoFolder)
		}
	}
	for _, path := range sources {
		source, err := c.from.stat(ctx, path, false)
		switch {
		case err != nil:
			err = at(c.from, path, err)
		case t.alone && source.isSymlink() && link != nil && link.isSymlink(): // an earlier run may have made it, so it isn't followed
			c.add(ctx, &t.top, &item{from: path, to: dest, source: source, old: link})
		default:
			err = c.copySource(ctx, t, &item{from: path, to: dest, source: source, old: t.old, alone: t.alone})
		}
		c.fail(ctx, err)
	}
	c.flush(ctx, &t.top)
	return c.work.Wait()
}

func withoutSlashes(path string) string {
	return strings.TrimRightFunc(path, func(r rune) bool { return r == '/' || r == filepath.Separator })
}

// copySource copies one source to the target itself, or into it.
func (c *copier) copySource(ctx context.Context, t *target, it *item) (err error) {
	_, name := c.from.split(withoutSlashes(it.from))
	isDir, mark := it.source.Mode.IsDir(), name
	if name == "" || name == "." || name == ".." {
		mark = "" // it stands for its contents, so a second run goes to the same place anyway
	}
	switch {
	case t.isDir():
		itself, marked := t.path+"/.", ""
		if isDir && t.alone && mark != "" {
			if marked, err = c.to.markOf(ctx, itself); err != nil && errs.KindOf(err) != errs.Denied {
				return at(c.to, t.path, err)
			}
		}
		if isDir && marked == mark {
			it.to = withoutSlashes(t.path) + "/" // a symlink there is followed
			break
		}
		if it.to, err = c.to.join(t.path, name); err != nil {
			return at(c.from, it.from, err)
		} else if it.old, err = c.lookUp(ctx, it.to); err != nil {
			return err
		} else if wasDir, seen := t.names[name]; seen && (!wasDir || !isDir) {
			return at(c.from, it.from, errSameName)
		}
		t.names[name], mark = isDir, ""
	case !isDir && withoutSlashes(t.path) != t.path:
		return at(c.to, t.path, errNoFolder)
	case t.old != nil && t.old.isSymlink():
		return at(c.to, t.path, errOverSymlink)
	}
	if !isDir {
		c.add(ctx, &t.top, it)
		return nil
	}
	c.flush(ctx, &t.top)
	c.copyDir(ctx, &t.top, it, mark)
	return c.work.Wait() // the next source may go to the same folder
}
