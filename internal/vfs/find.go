package vfs

import (
	"cmp"
	"context"
	"slices"
	"strings"
	"time"

	"p2pfs/inode"
	"p2pfs/internal/errs"
	"p2pfs/internal/vfs/call"
	"p2pfs/internal/vfs/group"
)

var errMerging = errs.New(errs.Unreachable, "two directories of this name are being merged: try again")

// readDir reads a directory. It resolves the clash of one name in it, or with an empty name of all.
func (t *Tree) readDir(ctx context.Context, w want, name string) (ID, *inode.Inode, error) {
	id, n, err := t.Read(ctx, w)
	switch {
	case err != nil:
		return id, nil, err
	case !n.IsDir():
		return id, nil, errs.NotDir
	}
	clashes := slices.DeleteFunc(slices.Clone(n.Clashes), func(clash string) bool { return name != "" && clash != name })
	if len(clashes) == 0 || t.ReadOnly() {
		return id, n, nil
	}
	t.resolve(ctx, id, clashes...)
	return t.Read(ctx, want{ID: id, Lazy: true})
}

// Find reads a name in the wanted directory, within one deadline.
func (t *Tree) Find(ctx context.Context, w want, name string) (s Dentry, err error) {
	if err := CheckName(name); err != nil {
		return s, err
	}
	ctx, cancel := call.Bounded(ctx)
	defer cancel()
	dir, _, err := t.readDir(ctx, w, name)
	if err != nil {
		return s, err
	}
	s, err = t.Peek(ctx, dir, name)
	// A second try outlasts the leases of a dead member.
	if err == nil && w.Write && s.merging() && !t.ReadOnly() {
		t.resolve(ctx, dir, name)
		s, err = t.Peek(ctx, dir, name)
	}
	if err == nil {
		s, err = t.amongTwins(ctx, s, w.ID)
	}
	// Other nodes may not look for a new entry in a deleted twin.
	if err == nil && w.Write && s.unmerged && !t.ReadOnly() {
		t.resolve(ctx, s.Dir)
		if s, err = t.Peek(ctx, dir, name); err == nil {
			s, err = t.amongTwins(ctx, s, w.ID)
		}
	}
	// Renaming or removing the name would take just one of the directories.
	if err == nil && w.Write && (s.split || s.merging()) {
		return Dentry{}, cmp.Or(ctx.Err(), errMerging)
	}
	if dir != w.ID {
		s.valid = time.Time{}
	}
	if s.Taken() && !w.Lazy && !t.ReadOnly() && t.dangling(ctx, s.Entries[0]) {
		t.resolve(ctx, s.Child().ID)
		return t.Find(ctx, want{ID: w.ID, Lazy: true}, name)
	}
	return s, err
}

// Peek reads a name in a directory as this node has it, and resolves no conflict.
func (r inodes) Peek(ctx context.Context, dir ID, name string) (Dentry, error) {
	n, valid, err := r.cached(ctx, dir)
	if err != nil {
		return Dentry{}, err
	}
	// A companion comes and goes with no change to its directory.
	if _, _, companion := group.SplitCompanion(name); companion || n.Unresolved() {
		valid = time.Time{}
	}
	named, err := n.Named(ctx, r.IO(), name)
	if err != nil {
		if old := r.listable(ctx, dir, n); old != n {
			valid = time.Time{}
			named, err = old.Named(ctx, r.IO(), name)
		}
	}
	return Dentry{Dir: dir, Name: name, Entries: named, valid: valid, in: n}, err
}

// Follow returns what a path leads to from a directory, and its type, which is 0 if nothing.
func (t *Tree) Follow(ctx context.Context, dir ID, at string) (w want, kind uint32, err error) {
	w, kind = want{ID: dir}, TypeDir
	for name := range strings.FieldsFuncSeq(at, isSlash) {
		if kind != TypeDir {
			return w, 0, nil
		}
		s, err := t.Find(ctx, w, name)
		if err != nil || !s.Taken() {
			return w, 0, err
		}
		w, kind = s.Child(), s.kind()
	}
	return w, kind, nil
}

func isSlash(r rune) bool { return r == '/' }

// ParentPath returns the path of the directory that a path is in. That of the top is empty.
func ParentPath(at string) string { return at[:max(strings.LastIndexByte(at, '/'), 0)] }
