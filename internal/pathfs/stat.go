package pathfs

import (
	"context"
	"path"
	"strings"
	"time"

	"p2pfs/internal/errs"
	"p2pfs/internal/vfs"
)

// pageTime is after how long a page of a listing ends early, so that slow inodes don't add up.
const pageTime = time.Second

// findInode is find for a call on the inode itself. A slash at the end has a symlink followed, as in POSIX.
func (v *view) findInode(ctx context.Context, r *request) (vfs.Attr, error) {
	p, err := v.find(ctx, r.Path, r.Follow || strings.HasSuffix(r.Path, "/"))
	return p.attr, err
}

func (v *view) info(ctx context.Context, name string, a vfs.Attr) (info Info, err error) {
	if info = infoOf(name, a); is(a, vfs.TypeSymlink) {
		info.Target, err = v.fs.Readlink(ctx, a.ID)
	}
	return info, err
}

func (v *view) stat(ctx context.Context, r *request) (out reply, err error) {
	attr, err := v.findInode(ctx, r)
	if err == nil {
		out.Info, err = v.info(ctx, path.Base(r.Path), attr)
	}
	return out, err
}

// readDir looks each entry up in order, as ls -l does, which has vfs fetch those ahead.
func (v *view) readDir(ctx context.Context, r *request) (out reply, err error) {
	p, err := v.findDir(ctx, r.Path)
	if err == nil {
		err = v.user.may(p.attr, read)
	}
	limit := MaxPage
	if r.Count > 0 {
		limit = min(r.Count, MaxPage)
	}
	for after, began := r.Name, time.Now(); err == nil && len(out.Results) == 0; {
		var page []vfs.DirEntry
		if page, err = v.fs.List(ctx, p.attr.ID, after, limit); len(page) == 0 {
			break
		}
		for _, e := range page {
			after = e.Name
			info, failed := v.entry(ctx, p.attr, e.Name)
			if ctx.Err() != nil {
				return reply{}, ctx.Err()
			} else if errs.KindOf(failed) == errs.NotExist {
				continue // it has gone since the listing
			} else if failed != nil {
				info = Info{Name: e.Name, Mode: fileMode(e.Type)}
			}
			if out.Results = append(out.Results, Result{info, failureOf(failed).err()}); time.Since(began) > pageTime {
				break
			}
		}
	}
	return out, err
}

func (v *view) entry(ctx context.Context, dir vfs.Attr, name string) (Info, error) {
	if err := v.user.may(dir, search); err != nil {
		return Info{}, err
	}
	attr, err := v.lookup(ctx, dir.ID, name)
	if err != nil {
		return Info{}, err
	}
	return v.info(ctx, name, attr)
}

// change checks a request's change of an inode's attributes.
func (v *view) change(attr vfs.Attr, r *request) (vfs.Change, error) {
	if err := v.mayWrite(); err != nil || r.Change == nil {
		return vfs.Change{}, err
	}
	return v.user.mayChange(attr, *r.Change)
}

func (v *view) setAttr(ctx context.Context, r *request) (reply, error) {
	attr, err := v.findInode(ctx, r)
	if err != nil {
		return reply{}, err
	}
	change, err := v.change(attr, r)
	if err == nil {
		_, err = v.fs.SetAttr(ctx, attr.ID, change)
	}
	return reply{}, err
}

func (v *view) xattrs(ctx context.Context, r *request) (reply, error) {
	attr, err := v.findInode(ctx, r)
	if err != nil {
		return reply{}, err
	}
	names, err := v.fs.ListXattr(ctx, attr.ID)
	if err != nil {
		return reply{}, err
	}
	all := map[string][]byte{}
	for _, name := range names {
		if err := v.user.mayUseXattr(attr, name, read); errs.KindOf(err) == errs.Denied {
			return reply{}, err
		} else if err != nil {
			continue // a mount doesn't list it either
		}
		if value, err := v.fs.GetXattr(ctx, attr.ID, name); err == nil {
			all[name] = append([]byte{}, value...)
		} else if errs.KindOf(err) != errs.NoAttr {
			return reply{}, err
		}
	}
	return reply{Xattrs: all}, nil
}

// changeXattr sets or removes one.
func (v *view) changeXattr(ctx context.Context, r *request) (reply, error) {
	attr, err := v.findInode(ctx, r)
	if err == nil {
		err = v.mayWrite()
	}
	if err == nil {
		err = v.user.mayUseXattr(attr, r.Name, write)
	}
	if err != nil {
		return reply{}, err
	} else if r.Op == opRemoveXattr {
		return reply{}, v.fs.RemoveXattr(ctx, attr.ID, r.Name)
	}
	return reply{}, v.fs.SetXattr(ctx, attr.ID, r.Name, r.data, vfs.XattrFlags{})
}
