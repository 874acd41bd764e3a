package vfs

import (
	"context"
	"slices"
	"strings"
	"time"

	"p2pfs/consistency"
	"p2pfs/inode"
	"p2pfs/internal/errs"
)

// settleLimit is how long a call spends on conflicts that it meets, before it leaves them to the background.
const settleLimit = 5 * time.Second

func checkName(name string) error {
	switch {
	case len(name) > inode.MaxName:
		return errs.NameTooLong
	case name == "" || name == "." || name == ".." || strings.ContainsAny(name, "/\x00"):
		return errs.Invalid
	}
	return nil
}

// spot is a name in a directory, and the entries that it had when it was read.
type spot struct {
	dir   ID
	name  string
	named inode.Facts[inode.Entry]
}

func (s spot) taken() bool { return len(s.named) > 0 }

func (s spot) child() want { return wantOf(s.named[0]) }

// still returns errAgain unless s is as it was, and NotExist if its directory has been removed.
func (s spot) still(ctx context.Context, dir *edit) error {
	named, err := dir.Named(ctx, dir.IO, s.name)
	_, moved := dir.Redirect()
	switch {
	case err != nil:
		return err
	case moved || !slices.EqualFunc(named, s.named, inode.Fact[inode.Entry].Same):
		return errAgain
	case dir.Deleted() && !dir.Unsettled():
		return errs.NotExist
	}
	return nil
}

// readDir reads a directory, and settles those of its clashes that matter.
func (fs *FS) readDir(ctx context.Context, id ID, matters func(name string) bool) (ID, *inode.Inode, error) {
	id, n, err := fs.read(ctx, want{ID: id})
	switch {
	case err != nil:
		return id, nil, err
	case !n.IsDir():
		return id, nil, errs.NotDir
	case fs.ReadOnly() || !slices.ContainsFunc(n.Clashes, matters):
		return id, n, nil
	}
	fs.settleNow(ctx, func(ctx context.Context, s *settler) error {
		for _, name := range n.Clashes {
			if matters(name) {
				if err := s.clash(ctx, id, name); err != nil {
					return err
				}
			}
		}
		return nil
	})
	return fs.read(ctx, want{ID: id, Lazy: true})
}

func (fs *FS) find(ctx context.Context, dir ID, name string) (s spot, err error) {
	if err := checkName(name); err != nil {
		return s, err
	}
	dir, n, err := fs.readDir(ctx, dir, func(clash string) bool { return clash == name })
	if err != nil {
		return s, err
	}
	named, err := n.Named(ctx, fs.io(), name)
	return spot{dir, name, named}, err
}

// Lookup returns what a name stands for now. The attributes are at least as new
// as the name; Stat returns the current ones.
func (fs *FS) Lookup(ctx context.Context, dir ID, name string) (Attr, error) {
	ctx, cancel := bounded(ctx)
	defer cancel()
	s, err := fs.find(ctx, dir, name)
	if err != nil {
		return Attr{}, err
	}
	if !s.taken() {
		return Attr{}, errs.NotExist
	}
	w := s.child()
	w.Lazy = true
	return fs.stat(ctx, w)
}

// Listing is a directory as it was when it was opened.
type Listing struct {
	v  *Volume
	id ID
	n  *inode.Inode
}

// OpenDir starts a listing.
func (fs *FS) OpenDir(ctx context.Context, id ID) (*Listing, error) {
	ctx, cancel := bounded(ctx)
	defer cancel()
	_, n, err := fs.readDir(ctx, id, func(string) bool { return true })
	if err != nil {
		return nil, err
	}
	return &Listing{fs.Volume, id, n}, nil
}

func (l *Listing) entry(name string, id ID, kind uint32) DirEntry {
	return DirEntry{Name: name, ID: id, Ino: l.v.ino(id), Type: kind}
}

// Self returns ".".
func (l *Listing) Self() DirEntry { return l.entry(".", l.id, TypeDir) }

// Parent returns "..".
func (l *Listing) Parent() DirEntry {
	if l.id == l.v.root {
		return l.entry("..", l.id, TypeDir)
	}
	return l.entry("..", l.n.Home().Parent, TypeDir)
}

// Next returns up to limit entries whose names sort after the given one, and none at the end.
func (l *Listing) Next(ctx context.Context, after string, limit int) ([]DirEntry, error) {
	ctx, cancel := bounded(ctx)
	defer cancel()
	listed, err := l.n.List(ctx, l.v.io(), after, limit)
	if err != nil {
		return nil, err
	}
	out := make([]DirEntry, len(listed))
	for i, it := range listed {
		if checkName(it.Name) != nil {
			return nil, errs.New(errs.Corrupt, "directory %s has an impossible name", l.id)
		}
		out[i] = l.entry(it.Name, it.Named.Latest().ID, it.Named.Latest().Type)
	}
	return out, nil
}

// SyncDir is fsync of a directory.
func (fs *FS) SyncDir(ctx context.Context, id ID) error { return fs.sync(ctx, id) }

// sync waits for this node's changes to an inode, and to the directories that lead to it.
func (v *Volume) sync(ctx context.Context, id ID) error {
	limited, cancel := bounded(ctx)
	defer cancel()
	// Whatever can't be read here has no entry in the journal, and those above it were published before it was.
	chain, _, _ := v.ancestors(id, func(id ID) (*inode.Inode, error) {
		return v.client.Read(limited, consistency.CloseToOpen, want{ID: id, Lazy: true})
	})
	return v.publish(ctx, append(chain, id)...)
}
