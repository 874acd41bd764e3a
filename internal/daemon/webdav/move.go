package webdav

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"math"
	"net/http"
	"path"
	"strings"

	"p2pfs/internal/daemon/httpfile"
	"p2pfs/internal/pathfs"
)

// probesOfMove is how many files of a folder that moves are checked for locks on other machines. It changes none of them, and should be quick.
const probesOfMove = 1024

var (
	errOverlap   = httpfile.Refuse(http.StatusForbidden, "the source and the destination are the same, or one is inside the other")
	errTaken     = httpfile.Refuse(http.StatusPreconditionFailed, "the destination exists")
	errLinkMoves = httpfile.Refuse(http.StatusForbidden, "that is a symlink, which could lose its target: it can only get a free name in the same folder")
)

// transfer runs a COPY or a MOVE, once the source and the destination have passed the checks that both have.
func (q *request) transfer(run func(from, to resource) error) (err error) {
	overwrite := strings.ToUpper(q.r.Header.Get("Overwrite"))
	if overwrite != "" && overwrite != "T" && overwrite != "F" {
		return httpfile.Refuse(http.StatusBadRequest, "Overwrite must be T or F")
	} else if q.destination, err = pathIn(q.r.Header.Get("Destination"), q.r.Host); err != nil {
		return fmt.Errorf("the Destination: %w", err)
	} else if within(q.path, q.destination) || within(q.destination, q.path) {
		return errOverlap
	}
	return q.change(func() error {
		from, err := q.find()
		if err != nil {
			return err
		}
		to, err := q.lookUp(q.destination)
		if err == nil {
			err = checkWritable(q.ctx, q.view, to)
		}
		if err == nil {
			err = q.checkConditions(from)
		}
		if err == nil && to.own.Mode.IsDir() && overwrite != "F" {
			err = q.checkOutside(from, to)
		}
		switch {
		case err != nil:
		case to.exists && overwrite == "F":
			err = errTaken
		case to.exists && to.Ino == from.Ino:
			err = errOverlap
		default:
			err = run(from, to)
		}
		if err == nil {
			q.stored(to)
		}
		return err
	}, q.path, q.destination)
}

// checkOutside refuses a source that a symlink has led into the folder that it is to replace.
func (q *request) checkOutside(from, folder resource) error {
	at, err := targetPath(q.ctx, q.view, from)
	dir, _ := path.Split(at)
	for dir += "."; err == nil; dir += "/.." {
		var above pathfs.Info
		if above, err = q.view.Stat(q.ctx, dir); errors.Is(err, pathfs.ErrEscapes) {
			return nil
		} else if err == nil && above.Ino == folder.Ino {
			return errOverlap
		}
	}
	return err
}

func (q *request) move() error {
	return q.transfer(func(from, to resource) error {
		if from.isLink() && (to.exists || path.Dir(from.path) != path.Dir(to.path)) {
			return errLinkMoves
		}
		err := q.claimTree(from, probesOfMove)
		if err == nil {
			err = q.claimTree(to, math.MaxInt)
		}
		if err == nil {
			err = q.replace(from.path, from.own.Mode.IsDir(), q.revision(from.own), to)
		}
		if err == nil {
			q.locks.forget(from.path, false)
		}
		return err
	})
}

// beside returns a new name next to a path, which tells what it is if a crash leaves it behind.
func beside(at, what string) string {
	dir, name := path.Split(at)
	return dir + strings.ToValidUTF8(name[:min(len(name), 200)], "") + "." + what + "-" + rand.Text()[:8]
}

// replace renames something to the destination. What is there is deleted only once that has succeeded.
func (q *request) replace(from string, isDir bool, revision string, to resource) error {
	if !to.taken || !isDir && !to.own.Mode.IsDir() {
		return q.view.Rename(q.ctx, from, to.path, pathfs.RenameOptions{NoReplace: !to.taken, IfRevision: revision})
	}
	// No rename replaces a folder that has entries, or a file by a folder. A client that goes must not end this halfway.
	ctx, aside := context.WithoutCancel(q.ctx), beside(to.path, "replaced")
	if err := q.view.Rename(ctx, to.path, aside, pathfs.RenameOptions{NoReplace: true}); err != nil {
		return err
	}
	if err := q.view.Rename(ctx, from, to.path, pathfs.RenameOptions{NoReplace: true, IfRevision: revision}); err != nil {
		if q.view.Rename(ctx, aside, to.path, pathfs.RenameOptions{NoReplace: true}) != nil {
			return httpfile.Refuse(http.StatusInternalServerError, "%v; the destination is now called %q", err, aside)
		}
		return err
	}
	q.locks.forget(to.path, true)
	q.discard(aside)
	return nil
}

func (q *request) discard(at string) {
	if err := q.view.RemoveAll(context.WithoutCancel(q.ctx), at); err != nil {
		q.log.Warn("WebDAV can't delete what a copy or a move has left", "path", at, "err", err)
	}
}

func (q *request) copy() error {
	deep, err := q.deep()
	if err != nil {
		return err
	}
	return q.transfer(func(from, to resource) error {
		if err := q.claimTree(to, math.MaxInt); err != nil {
			return err
		} else if from.isFile() && !to.isFolder() {
			return q.copyFile(from, to, q.revision(from.Info))
		}
		// The copy is made under another name, so that the destination gets all of it or nothing.
		partial := resource{path: beside(to.path, "partial")}
		if from.isFile() {
			err = q.copyFile(from, partial, q.revision(from.Info))
		} else {
			err = q.copyFolder(from, partial.path, deep)
		}
		if err == nil {
			err = q.replace(partial.path, from.isFolder(), "", to)
		}
		if err != nil {
			q.discard(partial.path)
		}
		return err
	})
}

// userXattrs returns the extended attributes that a copy gets, which include the dead properties.
func (q *request) userXattrs(r resource) (map[string][]byte, error) {
	all, err := q.xattrs(r)
	maps.DeleteFunc(all, func(name string, _ []byte) bool { return !strings.HasPrefix(name, "user.") })
	return all, err
}

// copyFile copies one version, which must have the revision if one is given.
func (q *request) copyFile(from, to resource, revision string) error {
	file, err := q.view.OpenVersion(q.ctx, from.path)
	if err != nil {
		return err
	}
	defer file.Close()
	if revision != "" && revision != file.Opened.Revision {
		return pathfs.ErrChanged
	}
	whole := pathfs.Whole{Path: to.path, Perm: from.Mode.Perm(), Change: pathfs.Change{Mtime: file.Opened.Mtime}, IfAbsent: !to.exists}
	if whole.Xattrs, err = q.userXattrs(from); err != nil {
		return err
	} else if to.HasXattrs && whole.Xattrs[propertiesXattr] == nil {
		whole.Xattrs[propertiesXattr] = []byte{} // the destination's own must go
	}
	_, err = q.view.PutFrom(q.ctx, whole, file.Reader(q.ctx))
	return err
}

func (q *request) copyFolder(from resource, to string, deep bool) error {
	if err := q.makeLike(from, to); err != nil || !deep {
		return err
	}
	made, err := q.view.Stat(q.ctx, to)
	if err != nil {
		return err
	}
	return q.view.Below(q.ctx, from.path, func(at string, info pathfs.Info) error {
		r, copied := resource{Info: info, own: info, path: at}, to+strings.TrimPrefix(at, from.path)
		switch {
		case info.Ino == made.Ino: // a symlink has led the destination into the source
			return errOverlap
		case info.Mode.IsDir():
			return q.makeLike(r, copied)
		case info.Mode.IsRegular():
			return q.copyFile(r, resource{path: copied}, "")
		case info.Mode.Type() == fs.ModeSymlink:
			return q.view.Symlink(q.ctx, info.Target, copied)
		}
		return nil
	})
}

// makeLike makes an empty folder with the permissions and attributes of another.
func (q *request) makeLike(from resource, to string) error {
	xattrs, err := q.userXattrs(from)
	if err == nil {
		err = q.view.Mkdir(q.ctx, to, from.Mode.Perm()|0o700)
	}
	for name, value := range xattrs {
		if err == nil {
			err = q.view.SetXattr(q.ctx, to, name, value)
		}
	}
	return err
}
