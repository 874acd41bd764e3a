package vfs

import (
	"cmp"
	"context"
	"fmt"
	"path"
	"slices"
	"strings"
	"time"

	"p2pfs/block/chb"
	"p2pfs/inode"
	"p2pfs/internal/errs"
)

const (
	maxFailures = 100 // that a restore names
	// safeRetention is the least with which history is a safe place for what a restore replaces.
	safeRetention = time.Hour
)

// restorer writes relics into the present.
type restorer struct {
	*graveyard
	Restored
	writer   *FS
	linked   map[ID]ID // the new inodes of old ones with several names
	within map[ID]bool // the old directories that are being restored
	progress func(Restored)
}

// bringBack puts a relic at a path, and makes the directories that lead there.
func (r *restorer) bringBack(ctx context.Context, at string, it relic) error {
	if at == "" {
		n, err := step(ctx, it.load)
		if err != nil {
			return err
		}
		return it.below(ctx, n, func(page []relic) error { return r.putAll(ctx, r.root, "", page) })
	}
	dir, err := r.ensureDir(ctx, parentPath(at))
	if err != nil {
		return err
	}
	it.name = path.Base(at)
	return r.putAll(ctx, dir, parentPath(at), []relic{it})
}

func parentPath(at string) string { return at[:max(strings.LastIndexByte(at, '/'), 0)] }

// ensureDir makes a missing directory like the one that was deleted there, or else like its parent.
func (r *restorer) ensureDir(ctx context.Context, at string) (ID, error) {
	switch w, kind, err := r.follow(ctx, at); {
	case err != nil || kind == TypeDir:
		return w.ID, err
	case kind != 0:
		return w.ID, errs.New(errs.NotDir, "%s in the volume is no longer a directory: move it away first", at)
	}
	parent, err := r.ensureDir(ctx, parentPath(at))
	if err != nil {
		return parent, err
	}
	b, err := r.lastAt(ctx, at)
	if err != nil {
		return parent, err
	}
	like := r.relic(want{ID: parent})
	if b != nil && b.kind == TypeDir {
		like = r.versionRelic(b.heads...)
	}
	n, err := step(ctx, like.load)
	if err != nil {
		return parent, err
	}
	now := instant(r.cfg.Now())
	bare := &inode.Inode{Type: TypeDir, Access: n.Access, Times: inode.Only(inode.Stamp{}, inode.Times{Atime: now, Mtime: now})}
	id, _, err := r.put(ctx, parent, at, ID{}, bare)
	return id, err
}

// putAll puts relics into a directory. One that is no longer kept doesn't stop the others.
func (r *restorer) putAll(ctx context.Context, dir ID, dirPath string, relics []relic) error {
	type loaded struct {
		*inode.Inode
		lost error
	}
	nodes, err := gather(ctx, relics, func(ctx context.Context, it relic) (loaded, error) {
		n, err := it.load(ctx)
		if err == nil {
			err = cmp.Or(checkName(it.name), r.touchBlocks(ctx, n.Contents.Latest().Extents.Links()))
		}
		if kind := errs.KindOf(err); kind == errs.Unreachable || kind == errs.Interrupted {
			return loaded{}, err
		}
		return loaded{n, err}, nil
	})
	if err != nil {
		return err
	}
	for i, it := range relics {
		n, at := nodes[i], path.Join(dirPath, it.name)
		if n.lost == nil && r.within[it.id] {
			continue // a view between two moves may show a directory inside itself
		} else if n.lost != nil {
			if r.Failed++; len(r.Failures) < maxFailures {
				r.Failures = append(r.Failures, fmt.Sprintf("%s: %v", at, n.lost))
			}
			continue
		}
		id, made, err := r.put(ctx, dir, at, it.id, n.Inode)
		if err == nil && n.IsDir() {
			r.within[it.id] = true
			err = it.below(ctx, n.Inode, func(page []relic) error { return r.putAll(ctx, id, at, page) })
			if delete(r.within, it.id); err == nil && made {
				err = r.writer.setAttr(ctx, id, Change{Mtime: new(timeOf(n.Times.Latest().Mtime))})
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
// Without a majority it does without: no collection can get past this node's Protect meanwhile.
func (r *restorer) touchBlocks(ctx context.Context, ids []chb.ID) error {
	err := r.client.DHT().Touch(ctx, ids)
	if errs.KindOf(err) == errs.Unreachable && r.degraded && ctx.Err() == nil {
		return nil
	}
	return err
}

// same reports whether what has a name now can stand for a relic.
func (r *restorer) same(ctx context.Context, now, then *inode.Inode) bool {
	return now.Type == then.Type && (now.IsDir() || now.Target == then.Target && now.Rdev == then.Rdev &&
		now.Access.Latest().Perm == then.Access.Latest().Perm && r.settler().equal(ctx, now.Contents.Latest(), then.Contents.Latest()))
}

// put gives a path's last name to a new inode like then, in one change, unless what has it is as good.
func (r *restorer) put(ctx context.Context, dir ID, at string, was ID, then *inode.Inode) (id ID, written bool, err error) {
	key, err := r.client.NewKey()
	if err != nil {
		return id, false, err
	}
	fs, name, aside, replaces := r.writer, path.Base(at), "", false
	err = fs.change(ctx, func(ctx context.Context) (made, error) {
		s, err := fs.find(ctx, changing(want{ID: dir}), name)
		if err != nil {
			return made{}, err
		}
		wants, born := []want{{ID: s.dir}}, []ID{key.ID()}
		if id, aside, replaces, written = key.ID(), "", s.taken(), true; replaces {
			if err := fs.prepare(ctx, s.child(), false); err != nil {
				return made{}, err
			}
			current, now, err := fs.read(ctx, s.child())
			if err != nil || r.same(ctx, now, then) {
				id, written = current, false
				return made{}, err
			}
			wants = append(wants, s.child())
		}
		if first, ok := r.linked[was]; ok {
			id, born, wants = first, nil, append(wants, want{ID: first})
		}
		return fs.transact(ctx, wants, func(t *tx, e []*edit) (stages []stage, err error) {
			parent, child := e[0], e[len(e)-1]
			if err := s.still(ctx, parent); err != nil {
				return nil, err
			}
			if born != nil {
				child = t.New(key, then.Type)
				imitate(child, then)
			}
			stages = []stage{{child}, {parent}}
			if replaces {
				if aside, err = r.makeWay(ctx, parent, e[1], name, then.IsDir()); aside != "" {
					stages[0] = append(stages[0], e[1])
				}
				stages = append(stages, stage{e[1]})
			}
			return stages, cmp.Or(err, r.attach(ctx, parent, child, naming{name: name}))
		}, born...)
	})
	if err == nil {
		r.count(then, written, replaces && aside == "")
		if written && len(then.Places()) > 1 && !then.IsDir() {
			r.linked[was] = id
		}
		if aside != "" {
			r.Aside = append(r.Aside, path.Join(parentPath(at), aside))
		}
	}
	return id, written, err
}

func (r *restorer) count(n *inode.Inode, written, replaced bool) {
	switch {
	case written && n.IsDir():
		r.Dirs++
	case written:
		r.Files, r.Size = r.Files+1, r.Size+n.Contents.Latest().Size
	case !n.IsDir():
		r.Unchanged++
	}
	if written && replaced {
		r.Replaced++
	}
}

// makeWay takes a name from what has it. It returns the name that that gets instead, if history wouldn't keep it.
func (r *restorer) makeWay(ctx context.Context, dir, old *edit, name string, forDir bool) (string, error) {
	if !old.IsDir() && !forDir && r.cfg.Roster.Settings().Retention >= safeRetention {
		// This is no unlink of this node's users: what a handle still writes to the file outlives it.
		return "", r.remove(ctx, dir, old, name, nil)
	}
	for attempt := 0; ; attempt++ {
		aside := strings.Replace(inode.ConflictName(name, "restore", r.cfg.Now(), attempt), ".conflict-restore-", ".before-restore-", 1)
		if named, err := dir.Named(ctx, dir.IO, aside); err != nil {
			return "", err
		} else if len(named) == 0 {
			_, err := r.move(ctx, dir, name, dir, old, naming{name: aside})
			return aside, err
		}
	}
}

// imitate gives a new inode the content and attributes of an old one.
func imitate(e *edit, old *inode.Inode) {
	e.Rdev, e.Target = old.Rdev, old.Target
	e.Access, e.Times = inode.Only(e.Stamp, old.Access.Latest()), inode.Only(e.Stamp, old.Times.Latest())
	if old.Type == TypeFile {
		e.Contents = inode.Only(e.Stamp, old.Contents.Latest())
	}
	for _, x := range old.Xattrs {
		if !slices.ContainsFunc(e.Xattrs, xattrNamed(x.Value.Name)) {
			e.Xattrs = e.Xattrs.With(e.Stamp, x.Value)
		}
	}
}
