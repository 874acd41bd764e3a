package pathfs

import (
	"context"
	"errors"
	"slices"
	"strings"
	"sync"

	"p2pfs/internal/errs"
	"p2pfs/internal/vfs"
)

// maxSymlinks is how many one path may lead through, as in Linux.
const maxSymlinks = 40

// view is a folder of the volume, now or in the past, as one user may use it.
type view struct {
	fs       *vfs.FS
	present  *vfs.Volume
	top      vfs.ID
	user     *User
	readOnly bool
	// locked has, for all views of a session, each *vfs.File that holds a lock, with its ID.
	locked *sync.Map
}

// place is where a path leads.
type place struct {
	dirs  []vfs.Attr // from the top down to the directory that has the name
	name  string     // empty if the path ends in "." or "..": attr is then the last of dirs
	attr  vfs.Attr
	taken bool
	slash bool // the path ends in one
}

func (p place) dir() vfs.Attr { return p.dirs[len(p.dirs)-1] }

// inside returns the directories down to the place itself, which is one.
func (p place) inside() []vfs.Attr {
	if p.name == "" {
		return p.dirs
	}
	return append(slices.Clip(p.dirs), p.attr)
}

// resolve returns where a path leads, whether or not anything has that name. With follow, that is never a symlink.
func (v *view) resolve(ctx context.Context, path string, follow bool) (place, error) {
	if path == "" {
		return place{}, errs.New(errs.Invalid, "the path is empty")
	} else if len(path) > MaxPath {
		return place{}, errs.NameTooLong
	}
	top, err := v.fs.Stat(ctx, v.top)
	if err != nil {
		return place{}, err
	}
	return v.walk(ctx, []vfs.Attr{top}, path, follow)
}

// find is resolve for what must exist.
func (v *view) find(ctx context.Context, path string, follow bool) (place, error) {
	p, err := v.resolve(ctx, path, follow)
	if err == nil && !p.taken {
		err = errs.NotExist
	}
	return p, err
}

// findDir is find for a directory.
func (v *view) findDir(ctx context.Context, path string) (place, error) {
	p, err := v.find(ctx, path, true)
	if err == nil && !is(p.attr, vfs.TypeDir) {
		err = errs.NotDir
	}
	return p, err
}

// walk is resolve from the last of some directories. A ".." goes back among those that
// it came through, and never by an inode's own parent, so no concurrent rename lets it out.
func (v *view) walk(ctx context.Context, dirs []vfs.Attr, path string, follow bool) (place, error) {
	for symlinks := 0; !strings.HasPrefix(path, "/"); {
		name, rest, slash := strings.Cut(path, "/")
		path = strings.TrimLeft(rest, "/")
		p, last := place{dirs: dirs, name: name, slash: slash}, path == ""
		err := v.user.may(p.dir(), search)
		switch {
		case err != nil:
		case name == ".." && len(dirs) == 1:
			err = ErrEscapes
		case name == "..":
			p.dirs, p.name, p.attr = dirs[:len(dirs)-1], "", dirs[len(dirs)-2]
		case name == ".":
			p.name, p.attr = "", p.dir()
		default:
			p.attr, err = v.lookup(ctx, p.dir().ID, name)
		}
		switch p.taken = err == nil; {
		case last && errs.KindOf(err) == errs.NotExist:
			return p, nil
		case err != nil:
			return place{}, err
		case is(p.attr, vfs.TypeSymlink) && (!last || follow):
			if symlinks++; symlinks > maxSymlinks {
				return place{}, errLoop
			}
			target, err := v.fs.Readlink(ctx, p.attr.ID)
			if err != nil {
				return place{}, err
			} else if slash {
				target += "/"
			}
			path = target + path
		case slash && !is(p.attr, vfs.TypeDir):
			return place{}, errs.NotDir
		case last:
			return p, nil
		default:
			dirs = p.inside()
		}
	}
	return place{}, ErrEscapes
}

// lookup returns what has a name, with its current attributes.
func (v *view) lookup(ctx context.Context, dir vfs.ID, name string) (vfs.Attr, error) {
	attr, err := v.fs.Lookup(ctx, dir, name)
	if err != nil || !attr.Valid.IsZero() {
		return attr, err
	}
	return v.fs.Stat(ctx, attr.ID) // without a lease they are only as new as the name
}

// maxTries is how often a call starts over because its name has just changed hands.
const maxTries = 8

// retry runs a call until its path has stayed the same from the lookup to the end.
func retry[T any](attempt func() (T, error)) (out T, err error) {
	for range maxTries {
		if out, err = attempt(); !errors.Is(err, vfs.ErrStale) {
			return out, err
		}
	}
	return out, vfs.ErrAgain
}

// mayWrite checks that the view can be changed at all.
func (v *view) mayWrite() error {
	if v.readOnly || v.fs.ReadOnly() {
		return errs.ReadOnly
	}
	return nil
}

// mayAdd checks that something new may get a place's name.
func (v *view) mayAdd(p place, isDir bool) error {
	if p.taken {
		return errs.Exist
	} else if err := v.mayWrite(); err != nil {
		return err
	} else if p.slash && !isDir {
		return errs.NotDir
	}
	return v.user.may(p.dir(), write|search)
}

// spec describes an inode that the user makes.
func (v *view) spec(mode uint32) vfs.Spec {
	return vfs.Spec{Mode: mode, UID: v.user.UID, GID: v.user.GID}
}
