package history

import (
	"context"
	"path"
	"slices"
	"strings"

	"p2pfs/block/chb"
	"p2pfs/inode"
	"p2pfs/internal/errs"
	"p2pfs/internal/vfs"
	"p2pfs/internal/vfs/call"
)

// put gives a path's last name to a new inode like then, in one change, unless what has it is as good.
func (r *restorer) put(ctx context.Context, dir ID, at string, was ID, then *inode.Inode) (id ID, written bool, err error) {
	if r.DryRun {
		id, err = r.preview(ctx, dir, at, then)
		return id, false, err
	}
	t := r.tree.Exclusive()
	key, err := r.client.NewKey()
	if err == nil && then.Type == vfs.TypeFile {
		err = t.AbsorbBeforeReplacing(ctx, dir, path.Base(at))
	}
	if err != nil {
		return id, false, err
	}
	name, aside, replaces := path.Base(at), "", false
	err = t.Change(ctx, func(ctx context.Context) (vfs.Pending, error) {
		s, err := t.Find(ctx, want{ID: dir, Write: true}, name)
		if err != nil {
			return vfs.Pending{}, err
		}
		wants, born := []want{{ID: s.Dir}}, []ID{key.ID()}
		if id, aside, replaces, written = key.ID(), "", s.Taken(), true; replaces {
			if err := t.Prepare(ctx, s.Child(), false); err != nil {
				return vfs.Pending{}, err
			}
			current, now, err := t.Read(ctx, s.Child())
			if err != nil || r.same(ctx, now, then) {
				id, written = current, false
				return vfs.Pending{}, err
			}
			wants = append(wants, s.Child())
		}
		if err := r.client.Room(id); err != nil {
			return vfs.Pending{}, err
		}
		if first, ok := r.linked[was]; ok {
			if err := t.Prepare(ctx, want{ID: first}, true); err != nil {
				return vfs.Pending{}, err
			}
			id, born, wants = first, nil, append(wants, want{ID: first})
		}
		return t.Transact(ctx, wants, func(change *tx, e []*edit) (stages []stage, err error) {
			parent, child := e[0], e[len(e)-1]
			if err := s.CheckUnchanged(ctx, parent); err != nil {
				return nil, err
			}
			if born != nil {
				child = change.New(key, then.Type)
				copyState(child, then)
			} else if child.Deleted() || len(child.Links) >= vfs.MaxLinks {
				delete(r.linked, was) // a new inode has to do
				return nil, vfs.ErrAgain
			}
			stages = []stage{{child}, {parent}}
			if replaces {
				if aside, err = r.vacate(ctx, parent, e[1], name, then.IsDir()); err != nil {
					return nil, err
				}
				if aside != "" {
					stages[0] = append(stages[0], e[1])
				}
				stages = append(stages, stage{e[1]})
			}
			return stages, r.tree.Attach(ctx, parent, child, vfs.Naming{Name: name})
		}, born...)
	})
	if err == nil {
		r.count(then, written, replaces && aside == "")
		if _, known := r.linked[was]; !known && !then.IsDir() && (len(then.Places()) > 1 || r.places.HardLinked(was)) {
			r.linked[was] = id
		}
		if aside != "" && r.Exact {
			err = r.moveToTrash(ctx, dir, path.Join(vfs.ParentPath(at), aside))
		} else if aside != "" {
			r.Aside = append(r.Aside, path.Join(vfs.ParentPath(at), aside))
		}
	}
	return id, written, err
}

// vacate takes a name from the inode that has it. If history wouldn't keep that inode, it gets another name, which is returned.
func (r *restorer) vacate(ctx context.Context, dir, old *edit, name string, forDir bool) (string, error) {
	if r.historyKeeps(old.Inode, forDir) {
		// Unlike after a user's unlink, what a handle still writes to the file outlives it.
		return "", r.tree.Remove(ctx, dir, old, name, nil)
	}
	for attempt := 0; ; attempt++ {
		aside := strings.Replace(inode.ConflictName(name, "restore", r.tree.Now(), attempt), ".conflict-restore-", ".before-restore-", 1)
		if named, err := dir.Named(ctx, dir.IO, aside); err != nil {
			return "", err
		} else if len(named) == 0 {
			_, err := r.tree.Move(ctx, dir, name, dir, old, vfs.Naming{Name: aside})
			return aside, err
		}
	}
}

// copyState gives a new inode the content and attributes of an old one.
func copyState(e *edit, old *inode.Inode) {
	e.Rdev, e.Target = old.Rdev, old.Target
	e.Access, e.Times = inode.Only(e.Stamp, old.Access.Latest()), inode.Only(e.Stamp, old.Times.Latest())
	if old.Type == vfs.TypeFile {
		e.Contents = inode.Only(e.Stamp, old.Contents.Latest())
	}
	for _, x := range vfs.XattrsOf(old) {
		e.Xattrs = e.Xattrs.With(e.Stamp, x)
	}
}

// putAt puts an original at a path, and makes the directories that lead there.
func (r *restorer) putAt(ctx context.Context, at string, it original) error {
	if at == "" {
		n, err := call.Step(ctx, it.load)
		if err != nil {
			return err
		}
		return r.putChildren(ctx, r.tree.Root(), "", it, n)
	}
	dir, err := r.ensureDir(ctx, vfs.ParentPath(at))
	if err != nil {
		return err
	}
	it.name = path.Base(at)
	return r.putAll(ctx, dir, vfs.ParentPath(at), []original{it})
}

// ensureDir makes a missing directory like the one that was deleted there, or else like its parent.
func (r *restorer) ensureDir(ctx context.Context, at string) (ID, error) {
	switch w, kind, err := r.follow(ctx, at); {
	case err != nil || kind == vfs.TypeDir:
		return w.ID, err
	case kind != 0:
		return w.ID, errs.New(errs.NotDir, "%s in the volume is no longer a directory: move it away first", at)
	}
	parent, err := r.ensureDir(ctx, vfs.ParentPath(at))
	if err != nil {
		return parent, err
	}
	if r.DryRun {
		return r.preview(ctx, parent, at, &inode.Inode{Type: vfs.TypeDir})
	}
	tomb, err := r.lastAt(ctx, at)
	if err != nil {
		return parent, err
	}
	like := fromTree(r.tree, "", want{ID: parent})
	if tomb != nil && tomb.kind == vfs.TypeDir {
		like = r.fromVersion(tomb.heads...)
	}
	n, err := call.Step(ctx, like.load)
	if err != nil {
		return parent, err
	}
	now := vfs.Instant(r.tree.Now())
	bare := &inode.Inode{Type: vfs.TypeDir, Access: n.Access, Times: inode.Only(inode.Stamp{}, inode.Times{Atime: now, Mtime: now})}
	id, _, err := r.put(ctx, parent, at, ID{}, bare)
	return id, err
}

// putChildren puts what was in an old directory into a present one, a page at a time.
func (r *restorer) putChildren(ctx context.Context, dir ID, dirPath string, old original, n *inode.Inode) error {
	then := map[string]bool{}
	err := old.children(ctx, n, func(children []original) error {
		for i := 0; i < len(children) && r.Exact; i++ {
			then[children[i].name] = true
		}
		for page := range slices.Chunk(children, vfs.PageItems) {
			if err := r.putAll(ctx, dir, dirPath, page); err != nil {
				return err
			}
		}
		return nil
	})
	if err != nil || !r.Exact || dir == (ID{}) {
		return err
	}
	return r.trashAllBut(ctx, dir, dirPath, then)
}

// putAll puts originals into a directory. One that is no longer kept doesn't stop the others.
func (r *restorer) putAll(ctx context.Context, dir ID, dirPath string, originals []original) error {
	type loaded struct {
		*inode.Inode
		lost error
	}
	nodes, err := call.Gather(ctx, originals, func(ctx context.Context, it original) (loaded, error) {
		n, err := it.load(ctx)
		if err == nil {
			err = vfs.CheckName(it.name)
		}
		if err == nil {
			err = r.touchBlocks(ctx, n.Contents.Latest().Links())
		}
		if kind := errs.KindOf(err); (kind == errs.Unreachable || kind == errs.Interrupted) && !r.passOver(err) {
			return loaded{}, err
		}
		return loaded{n, err}, nil
	})
	if err != nil {
		return err
	}
	for i, it := range originals {
		n, at := nodes[i], path.Join(dirPath, it.name)
		if n.lost == nil && r.within[it.id] {
			continue // a view between two moves may show a directory inside itself
		} else if n.lost == nil && n.Contents.Latest().LeftBy != nil {
			continue // its database has its own companions
		} else if n.lost != nil {
			r.fail(at, n.lost)
			continue
		}
		id, made, err := r.put(ctx, dir, at, it.id, n.Inode)
		if err != nil && r.failIfUnreadable(ctx, dir, at) {
			continue
		}
		if err == nil && n.IsDir() {
			r.within[it.id] = true
			err = r.putChildren(ctx, id, at, it, n.Inode)
			if delete(r.within, it.id); err == nil && made {
				err = r.tree.Exclusive().SetAttr(ctx, id, vfs.Change{Mtime: new(vfs.TimeOf(n.Times.Latest().Mtime))})
			}
		}
		if err != nil {
			return err
		}
		if r.progress != nil {
			r.progress(r.Restored)
		}
	}
	return nil
}

// touchBlocks keeps a collection that is under way from blocks that are about to be linked again.
// Degraded, the copies that it can reach have to do.
func (r *restorer) touchBlocks(ctx context.Context, ids []chb.ID) error {
	if r.tree.ReadOnly() { // in a dry run; replicas let only writers touch blocks
		return nil
	}
	err := r.client.DHT().Touch(ctx, ids)
	if errs.KindOf(err) == errs.Unreachable && r.degraded && ctx.Err() == nil {
		return nil
	}
	return err
}
