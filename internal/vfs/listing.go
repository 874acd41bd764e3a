package vfs

import (
	"context"
	"encoding/binary"
	"hash/fnv"
	"slices"
	"strings"

	"p2pfs/inode"
	"p2pfs/internal/errs"
	"p2pfs/internal/vfs/call"
	"p2pfs/internal/vfs/group"
)

// Listing is a directory as it was when it was opened.
type Listing struct {
	fs    *FS
	id    ID
	n     *inode.Inode
	twins []twin // if set, their union is listed
}

// OpenDir starts a listing.
func (fs *FS) OpenDir(ctx context.Context, id ID) (*Listing, error) {
	ctx, cancel := call.Bounded(ctx)
	defer cancel()
	t := fs.tree
	dir, n, err := t.readDir(ctx, want{ID: id}, "")
	if err != nil {
		return nil, err
	}
	twins, err := t.twins(ctx, twin{dir, n}, id, maxTwinDepth)
	if err != nil {
		return nil, err
	}
	t.client.ProbeMissing(ctx, id, n)
	n = t.listable(ctx, id, n)
	t.prefetch.OnOpenDir(ctx, id, n)
	return &Listing{fs, id, n, twins}, nil
}

// Leased returns a directory's listing if a mount may cache that until Watch
// reports the directory, and else nil. It doesn't wait for a lease.
func (fs *FS) Leased(ctx context.Context, id ID) *Listing {
	t := fs.tree
	if t.client.Until(id).IsZero() || t.client.HasFallback(id) { // only OpenDir can choose a fallback
		return nil
	}
	ctx, cancel := call.Bounded(ctx)
	defer cancel()
	n, valid, err := t.cached(ctx, id)
	if err != nil || valid.IsZero() || !n.IsDir() || n.Deleted() || n.Unresolved() || len(n.Twins) > 0 || n.Databases {
		return nil
	}
	if others, _, err := t.namesakes(ctx, twin{id, n}, maxTwinDepth); err != nil || len(others) > 0 || t.formerTwinsInDoubt(ctx, twin{id, n}) {
		return nil
	}
	t.prefetch.OnOpenDir(ctx, id, n)
	return &Listing{fs: fs, id: id, n: n}
}

// Version differs between listings of a directory that has changed.
func (l *Listing) Version() uint64 {
	state := binary.BigEndian.AppendUint64(make([]byte, 0, 128), uint64(l.n.Time))
	for _, d := range l.n.Vector {
		state = binary.BigEndian.AppendUint64(append(state, d.Actor[:]...), d.N)
	}
	hash := fnv.New64a()
	_, _ = hash.Write(state) // it never fails
	return hash.Sum64()
}

func (l *Listing) entry(name string, id ID, kind uint32) DirEntry {
	return DirEntry{Name: name, ID: id, Ino: l.fs.ino(id), Type: kind}
}

// Self returns ".".
func (l *Listing) Self() DirEntry { return l.entry(".", l.id, TypeDir) }

// Parent returns "..".
func (l *Listing) Parent() DirEntry {
	if l.id == l.fs.Root() {
		return l.entry("..", l.id, TypeDir)
	}
	return l.entry("..", l.n.Home().Parent, TypeDir)
}

func (l *Listing) page(ctx context.Context, after string, limit int) ([]inode.Listed, error) {
	if l.twins != nil {
		return l.fs.tree.listTwins(ctx, l.twins, after, limit)
	}
	return l.n.List(ctx, l.fs.tree.IO(), after, limit)
}

// Next returns up to limit entries whose names sort after the given one, and none at the end.
func (l *Listing) Next(ctx context.Context, after string, limit int) ([]DirEntry, error) {
	ctx, cancel := call.Bounded(ctx)
	defer cancel()
	l.fs.tree.prefetch.OnReadDir(ctx, l.n, after)
	var out []DirEntry
	for len(out) == 0 {
		listed, err := l.page(ctx, after, limit)
		if err == nil && (l.n.Databases || l.twins != nil) {
			out, err = l.companionEntries(ctx, after, listed)
		}
		if err != nil {
			return nil, err
		} else if len(listed) == 0 {
			break
		}
		for _, it := range listed {
			if CheckName(it.Name) != nil {
				return nil, errs.New(errs.Corrupt, "directory %s has an impossible name", l.id)
			}
			if after = it.Name; len(it.Named) > 1 || !l.fs.tree.dangling(ctx, it.Named[0]) {
				out = append(out, l.entry(it.Name, it.Named.Latest().ID, it.Named.Latest().Type))
			}
		}
	}
	slices.SortFunc(out, func(a, b DirEntry) int { return strings.Compare(a.Name, b.Name) })
	return out[:min(len(out), limit)], nil
}

// LookupLeased is FS.Lookup of an entry, if leases cover both its name and its inode, and no program
// has that open. Otherwise it reports false, and has waited for nothing, unless a lease has just ended.
func (l *Listing) LookupLeased(ctx context.Context, e DirEntry) (Attr, bool) {
	t := l.fs.tree
	if t.client.Until(e.ID).IsZero() || t.client.Until(l.id).IsZero() || t.files.Get(e.ID) != nil || ctx.Err() != nil {
		return Attr{}, false
	}
	attr, err := l.fs.Lookup(ctx, l.id, e.Name)
	return attr, err == nil && attr.ID == e.ID && !attr.Valid.IsZero() && !attr.NameValid.IsZero()
}

// List returns the first limit entries of a directory whose names sort after the given one, or all if there are fewer.
func (fs *FS) List(ctx context.Context, dir ID, after string, limit int) (entries []DirEntry, err error) {
	listing, err := fs.OpenDir(ctx, dir)
	if err != nil {
		return nil, err
	}
	for len(entries) < limit {
		page, err := listing.Next(ctx, after, min(limit-len(entries), PageItems))
		if err != nil {
			return nil, err
		} else if len(page) == 0 {
			break
		}
		entries, after = append(entries, page...), page[len(page)-1].Name
	}
	return entries, nil
}

// companionEntries returns a directory's companions whose names sort after one name, and
// before the last of the entries that follow it. With no such entries, it returns all that are left.
func (l *Listing) companionEntries(ctx context.Context, after string, between []inode.Listed) ([]DirEntry, error) {
	t, until := l.fs.tree, ""
	if len(between) > 0 {
		until = between[len(between)-1].Name
	}
	between = slices.Clone(between)
	// A database on an earlier page has companions on this one only if the last name there begins with its own.
	for end := 1; end <= len(after); end++ {
		if after[end:] < group.WAL {
			named, err := l.n.Named(ctx, t.IO(), after[:end])
			if err != nil {
				return nil, err
			}
			between = append(between, inode.Listed{Name: after[:end], Named: named})
		}
	}
	between = slices.DeleteFunc(between, func(it inode.Listed) bool {
		return !flaggedDatabase(it.Named) || it.Named.Latest().Type != TypeFile
	})
	found, err := call.Gather(ctx, between, func(ctx context.Context, it inode.Listed) (entries []DirEntry, err error) {
		h, err := l.fs.open(ctx, WantOf(it.Named[0]), OpenFlags{})
		if err != nil {
			return nil, err
		}
		defer h.Shared.Release()
		for _, s := range h.Shared.State().Companions {
			name := it.Name + s.Name.Suffix
			if !s.Stored() || name <= after || until != "" && name >= until || CheckName(name) != nil {
				continue
			}
			if hiding, err := l.n.Named(ctx, t.IO(), name); err != nil {
				return nil, err
			} else if len(hiding) == 0 {
				entries = append(entries, l.entry(name, t.files.CompanionID(s.Name), TypeFile))
			}
		}
		return entries, nil
	})
	return slices.Concat(found...), err
}
