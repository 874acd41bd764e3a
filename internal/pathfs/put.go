package pathfs

import (
	"cmp"
	"context"
	"path"

	"p2pfs/internal/errs"
	"p2pfs/internal/vfs"
)

// openDraft is the content of a file that is yet to be put.
type openDraft struct{ draft *vfs.Draft }

func (v *view) newDraft() (reply, error) {
	if err := v.mayWrite(); err != nil {
		return reply{}, err
	}
	draft, err := v.present.NewDraft()
	return reply{opened: openDraft{draft}}, err
}

func (d openDraft) serve(ctx context.Context, r *request) (reply, error) {
	switch r.Op {
	case opWrite:
		return reply{}, d.draft.Write(ctx, r.data, r.Offset)
	case opTruncate:
		return reply{}, d.draft.Truncate(ctx, r.Offset)
	}
	return reply{}, errMode
}

func (d openDraft) close() error {
	d.draft.Close()
	return nil
}

// put stores files, given the drafts of those that have one. Neighbours that are in one directory share their transactions.
func (v *view) put(ctx context.Context, files []wholeRequest, drafts []*vfs.Draft) []Result {
	puts, dirs := make([]*vfs.Put, len(files)), make([]vfs.ID, len(files))
	finder, stop := placeFinder{view: v}, v.mayWrite()
	for i, w := range files {
		if puts[i] = (&vfs.Put{Err: stop}); stop != nil {
			continue
		}
		p, err := finder.resolve(ctx, w.Path)
		if puts[i].Err = err; endsWork(err) {
			stop = err
		} else if err == nil {
			puts[i], dirs[i] = v.planPut(ctx, p, w, drafts[i]), p.dir().ID
		}
	}
	stop = nil
	for from, to := 0, 0; from < len(puts); from = to {
		var run []*vfs.Put
		for ; to < len(puts) && dirs[to] == dirs[from]; to++ {
			if puts[to].Err = cmp.Or(puts[to].Err, stop); puts[to].Err == nil {
				run = append(run, puts[to])
			}
		}
		if v.fs.Put(ctx, dirs[from], run); len(run) > 0 && endsWork(run[len(run)-1].Err) {
			stop = run[len(run)-1].Err
		}
	}
	results := make([]Result, len(puts))
	for i, p := range puts {
		if results[i].Err = failureOf(p.Err).err(); p.Err == nil {
			results[i].Info = infoOf(path.Base(files[i].Path), p.Attr)
		}
	}
	return results
}

// placeFinder resolves paths, and walks only once to a directory that several in a row are in.
type placeFinder struct {
	view *view
	path string
	dirs []vfs.Attr
}

func (f *placeFinder) resolve(ctx context.Context, at string) (place, error) {
	dir, name := path.Split(at)
	if name == "" || len(at) > MaxPath {
		return f.view.resolve(ctx, at, true)
	}
	if dir = cmp.Or(dir, "."); dir != f.path {
		p, err := f.view.findDir(ctx, dir)
		if err != nil {
			return p, err
		}
		f.path, f.dirs = dir, p.inside()
	}
	return f.view.walk(ctx, f.dirs, name, true)
}

func (v *view) planPut(ctx context.Context, p place, w wholeRequest, draft *vfs.Draft) *vfs.Put {
	put := &vfs.Put{Name: p.name, Data: w.Data, Draft: draft, Spec: v.spec(vfs.TypeFile | posixPerm(w.Perm)), Xattrs: w.Xattrs}
	put.Admit = func(old *vfs.Attr) (vfs.Change, error) {
		if old != nil {
			return v.admitReplacing(ctx, *old, w)
		} else if w.IfRevision != "" {
			return vfs.Change{}, ErrChanged
		} else if err := v.user.may(p.dir(), write|search); err != nil {
			return vfs.Change{}, err
		}
		// Its maker may give it extended attributes, whatever its mode is to be.
		made := vfs.Attr{Mode: vfs.TypeFile | 0o600, UID: v.user.UID, GID: v.user.GID}
		if p.dir().Mode&setGID != 0 {
			made.GID = p.dir().GID
		}
		return v.admitAttrs(made, w)
	}
	// What is sure to fail needn't be sent first. A revision waits for the transaction, as an earlier put may change it.
	switch {
	case p.taken && w.IfAbsent:
		put.Err = errs.Exist
	case p.taken:
		put.Err = v.mayOpen(p.attr, write)
	default:
		put.Err = v.mayAdd(p, false)
	}
	return put
}

func (v *view) admitReplacing(ctx context.Context, old vfs.Attr, w wholeRequest) (vfs.Change, error) {
	if w.IfAbsent {
		return vfs.Change{}, errs.Exist
	} else if err := v.mayOpen(old, write); err != nil {
		return vfs.Change{}, err
	} else if w.IfRevision != "" && vfs.Revision(w.IfRevision) != old.Revision() {
		return vfs.Change{}, ErrChanged
	} else if err := checkLocks(ctx, v.locked, old.ID); err != nil {
		return vfs.Change{}, err
	}
	change, err := v.admitAttrs(old, w)
	if change.Perm == nil {
		change.Perm = v.user.afterWrite(old)
	}
	return change, err
}

func (v *view) admitAttrs(a vfs.Attr, w wholeRequest) (vfs.Change, error) {
	for name := range w.Xattrs {
		if err := v.user.mayUseXattr(a, name, write); err != nil {
			return vfs.Change{}, err
		}
	}
	return v.user.mayChange(a, w.Change)
}
