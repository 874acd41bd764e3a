package pathfs

import (
	"cmp"
	"context"
	"fmt"
	"io/fs"
	"strings"

	"p2pfs/internal/errs"
	"p2pfs/internal/vfs"
)

// maxDepth is how far down RemoveAll goes. It also ends a loop of directories.
const maxDepth = 4096

var errDots = errs.New(errs.Invalid, `a path that ends in "." or ".." can't be removed or renamed`)

func (v *view) make(ctx context.Context, r *request) (reply, error) {
	node, kind := r.Node, posixType(r.Node.Mode)
	spec := v.spec(kind | posixPerm(node.Mode))
	switch {
	case kind == 0 || (kind == vfs.TypeSymlink) != (node.Target != "") || strings.Contains(node.Target, "\x00"):
		return reply{}, errs.Invalid
	case kind == vfs.TypeSymlink:
		spec.Mode, spec.Target = kind|uint32(fs.ModePerm), node.Target
	case node.Mode&fs.ModeDevice != 0:
		if spec.Rdev = node.Rdev; !v.user.isRoot() {
			return reply{}, errs.NotPermitted
		}
	}
	p, err := v.resolve(ctx, r.Path, false)
	if err == nil {
		err = v.mayAdd(p, kind == vfs.TypeDir)
	}
	if err == nil {
		_, err = v.fs.Make(ctx, p.dir().ID, p.name, spec)
	}
	return reply{}, err
}

func (v *view) link(ctx context.Context, r *request) (reply, error) {
	attr, err := v.findInode(ctx, r)
	if err != nil {
		return reply{}, err
	}
	to, err := v.resolve(ctx, r.Name, false)
	if err == nil {
		err = v.mayAdd(to, false)
	}
	if err == nil {
		err = v.user.mayLink(attr)
	}
	if err == nil {
		_, err = v.fs.Link(ctx, attr.ID, to.dir().ID, to.name)
	}
	return reply{}, err
}

// findName is find for a name that is to go. The context that it returns has the request's precondition.
func (v *view) findName(ctx context.Context, r *request) (context.Context, place, error) {
	p, err := v.find(ctx, r.Path, false)
	if err == nil {
		err = v.mayWrite()
	}
	switch revision := vfs.Revision(r.If.IfRevision); {
	case err != nil:
	case p.name == "":
		err = errDots
	case revision == "":
	case revision != p.attr.Revision():
		err = ErrChanged
	default:
		ctx = vfs.ExpectIn(ctx, p.dir().ID, p.name, revision)
	}
	return ctx, p, err
}

func (v *view) rename(ctx context.Context, r *request) (reply, error) {
	expecting, from, err := v.findName(ctx, r)
	if err != nil {
		return reply{}, err
	}
	to, err := v.resolve(ctx, r.Name, false)
	isDir := is(from.attr, vfs.TypeDir)
	switch {
	case err != nil:
	case to.taken && r.If.NoReplace:
		err = errs.Exist
	case to.name == "":
		err = errDots
	case to.taken:
		err = v.user.mayRemove(to.dir(), to.attr)
	default:
		err = v.mayAdd(to, isDir)
	}
	if err == nil {
		err = v.user.mayRemove(from.dir(), from.attr)
	}
	if err == nil && isDir && from.dir().ID != to.dir().ID {
		err = v.user.may(from.attr, write) // its ".." changes
	}
	if err != nil {
		return reply{}, err
	}
	return reply{}, v.fs.Rename(expecting, from.dir().ID, from.name, to.dir().ID, to.name, vfs.RenameFlags{NoReplace: r.If.NoReplace})
}

func (v *view) remove(ctx context.Context, r *request) (reply, error) {
	expecting, p, err := v.findName(ctx, r)
	if err == nil {
		err = v.removeName(expecting, p.dir(), p.name, p.attr)
	}
	return reply{}, err
}

func (v *view) removeName(ctx context.Context, dir vfs.Attr, name string, child vfs.Attr) error {
	if err := v.user.mayRemove(dir, child); err != nil {
		return err
	} else if is(child, vfs.TypeDir) {
		return v.fs.Rmdir(ctx, dir.ID, name)
	}
	return v.fs.Unlink(ctx, dir.ID, name)
}

func (v *view) removeAll(ctx context.Context, r *request) (reply, error) {
	_, p, err := v.findName(ctx, r)
	if err == nil {
		err = v.removeTree(ctx, p.dir(), p.name, p.attr, 0)
	}
	if errs.KindOf(err) == errs.NotExist {
		err = nil
	}
	return reply{}, err
}

// removeTree removes all that it can, and returns the first error. It goes by IDs, so no symlink that
// takes a directory's place is followed, and from the first name on, for which vfs takes the leases in batches.
func (v *view) removeTree(ctx context.Context, dir vfs.Attr, name string, child vfs.Attr, depth int) error {
	var inside error
	if depth > maxDepth {
		return errLoop
	} else if is(child, vfs.TypeDir) {
		if inside = v.empty(ctx, child, depth); endsWork(inside) {
			return inside
		}
	}
	if err := v.removeName(ctx, dir, name, child); err != nil {
		return cmp.Or(inside, err)
	}
	return nil
}

func (v *view) empty(ctx context.Context, dir vfs.Attr, depth int) (first error) {
	if err := v.user.may(dir, read|search); err != nil {
		return err
	}
	for after := ""; ; {
		page, err := v.fs.List(ctx, dir.ID, after, vfs.PageItems)
		if err != nil || len(page) == 0 {
			return cmp.Or(err, first)
		}
		for _, e := range page {
			after = e.Name
			child, err := vfs.Attr{Mode: e.Type}, ctx.Err()
			if err == nil && (e.Type == vfs.TypeDir || dir.Mode&sticky != 0) { // only then does more than its type count
				child, err = v.lookup(ctx, dir.ID, e.Name)
			}
			if err == nil {
				err = v.removeTree(ctx, dir, e.Name, child, depth+1)
			}
			if endsWork(err) {
				return err
			} else if first == nil && err != nil && errs.KindOf(err) != errs.NotExist {
				first = fmt.Errorf("%q: %w", e.Name, err)
			}
		}
	}
}
