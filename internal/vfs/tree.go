package vfs

import (
	"bytes"
	"context"
	"encoding/hex"
	"log/slog"
	"time"

	"p2pfs/block/pkb"
	"p2pfs/consistency"
	"p2pfs/inode"
	"p2pfs/internal/errs"
	"p2pfs/internal/lru"
	"p2pfs/internal/member"
	"p2pfs/internal/syncutil"
	"p2pfs/internal/vfs/deleted"
	"p2pfs/internal/vfs/lock"
	"p2pfs/internal/vfs/openfile"
	"p2pfs/internal/vfs/prefetch"
)

// Config is what a Volume is made of.
type Config struct {
	Self     member.ID
	Client   *consistency.Client
	Roster   *member.Roster
	Keys     *member.Keys
	Resolver Resolver
	Space    func() (used, free int64)
	Now      func() time.Time
	Log      *slog.Logger
}

// Resolver repairs what a merge of concurrent changes has left, for a call that would otherwise
// show half of the merge: the conflicts in an inode, or with names only the clashes of those in a
// directory. What it doesn't get done is left to the background.
// The tree that it gets reads close-to-open, and belongs to no mount.
type Resolver func(ctx context.Context, t *Tree, id ID, names ...string)

// pastEntriesBytes limits Tree.PastEntries.
const pastEntriesBytes = 8 << 20

// PastName is a name in one version of a directory.
type PastName struct {
	Version pkb.Hash
	inode.Place
}

// Tree is the volume below the POSIX calls: inodes, their names, and transactions on
// them, in one mode. The packages history and conflict are built on it. It is safe for concurrent use.
type Tree struct {
	Config
	inodes
	editor
	// Deleted knows where deleted inodes were.
	Deleted *deleted.Index
	// PastEntries has what history has looked up in versions of directories, which never change.
	PastEntries *lru.Cache[PastName, inode.Facts[inode.Entry]]

	locks    *lock.Table
	prefetch *prefetch.Prefetcher
	mounts   *mounts
	backups  backups
	unlinks  *companionUnlinks
	work     *syncutil.Group
	// moving is held while a directory goes to another parent, so that this node makes no cycle.
	moving *syncutil.Locks[struct{}]

	// The variants of a tree differ only in these.
	mount   lock.Mount
	mode    consistency.Mode
	leased  bool // changes are made under exclusive leases
	opening bool // a close will follow the change
}

// view returns the variant of t for a new mount.
func (t *Tree) view(readYourWrites bool) *Tree {
	v := *t
	v.mount, v.mode, v.leased, v.opening = t.mounts.next(), consistency.CloseToOpen, t.client.Caching(), false
	if readYourWrites {
		v.mode, v.leased = consistency.ReadYourWrites, false
	}
	return &v
}

// Exclusive returns a variant of t for what must have one winner among all nodes, whatever the mount's mode.
func (t *Tree) Exclusive() *Tree {
	v := *t
	v.mode, v.leased = consistency.CloseToOpen, true
	return &v
}

// Optimistic returns a variant of t whose changes take no leases, and return once a majority has them.
func (t *Tree) Optimistic() *Tree {
	v := *t
	v.mode, v.leased = consistency.CloseToOpen, false
	return &v
}

// Read returns an inode as fresh as the mode asks, and its ID. A directory that became part of another reads as that one.
func (t *Tree) Read(ctx context.Context, w want) (ID, *inode.Inode, error) {
	if openfile.IsCompanion(w.ID) {
		return t.readCompanion(ctx, w)
	}
	const maxRedirects = 64
	for range maxRedirects {
		n, err := t.client.Read(ctx, t.mode, w)
		if err != nil || n == nil {
			return w.ID, nil, err
		}
		if n.Unresolved() {
			_ = t.client.Unresolved().Add(w.ID) // the writer that made the conflict has it on its list too
		}
		into, moved := n.Redirect()
		if !moved {
			return w.ID, n, nil
		}
		w = want{ID: into, Lazy: w.Lazy, Write: w.Write}
	}
	return w.ID, nil, errs.New(errs.Corrupt, "directory %s redirects in a loop", w.ID)
}

// readCompanion is Read. A companion has its file's inode, but for the content.
func (t *Tree) readCompanion(ctx context.Context, w want) (ID, *inode.Inode, error) {
	name, err := t.files.CompanionName(w.ID)
	if err != nil {
		return w.ID, nil, err
	}
	w.ID = name.File
	id, file, err := t.Read(ctx, w)
	if err != nil || len(file.Contents) == 0 {
		return id, file, err
	}
	n := *file
	n.Contents = inode.Only(file.Contents[0].Stamp, file.Contents.Latest().Companion(name.Suffix))
	return id, &n, nil
}

func (t *Tree) resolve(ctx context.Context, id ID, names ...string) {
	t.Resolver(ctx, t.view(false), id, names...)
}

// Prepare reads an inode that is about to lose a name, or with naming to get one.
func (t *Tree) Prepare(ctx context.Context, w want, naming bool) error {
	// A new name waits for the inode's data, and all later changes to its directory would wait too.
	if err := t.client.Journal().Refusal(w.ID); naming && err != nil {
		return err
	}
	w.Write = true
	_, n, err := t.Read(ctx, w)
	if err == nil && len(n.Contents) > 1 {
		t.resolve(ctx, w.ID)
	}
	return err
}

// ConflictIndexKey is the key of a directory with no name, which lists the conflict copies by their IDs.
func (c Config) ConflictIndexKey() pkb.Key {
	return pkb.NewKey(c.Keys.First().Read.Derive("conflict index"))
}

// SnapshotIndexKey is the key of a directory with no name, which holds the snapshots of format 1.
func (c Config) SnapshotIndexKey() pkb.Key {
	return pkb.NewKey(c.Keys.First().Read.Derive("snapshot index"))
}

func (c Config) systemDirs() []ID { return []ID{c.ConflictIndexKey().ID(), c.SnapshotIndexKey().ID()} }

// CatalogKey is the key of the PKB that lists a member's snapshots.
func (c Config) CatalogKey(owner member.ID) pkb.Key {
	return pkb.NewKey(c.Keys.First().Read.Derive("snapshot catalog")).OwnedBy(owner)
}

// Writers returns the members, former ones and guest tickets too, that could ever write.
func (c Config) Writers() (ids []member.ID) {
	for _, m := range member.Everyone(c.Roster) {
		if _, ever := c.Roster.MayWrite(m.ID); ever {
			ids = append(ids, m.ID)
		}
	}
	return ids
}

// MemberOf returns the member that an actor belongs to, or the zero member.
func (c Config) MemberOf(actor pkb.Actor) member.Member {
	for _, m := range member.Everyone(c.Roster) {
		if bytes.HasPrefix(m.ID[:], actor[:len(actor)/2]) {
			return m
		}
	}
	return member.Member{}
}

// WriterName returns the name of the member that an actor belongs to.
func (c Config) WriterName(actor pkb.Actor) string {
	if name := c.MemberOf(actor).Name; name != "" {
		return name
	}
	return hex.EncodeToString(actor[:len(actor)/2])
}

// withinRetention reports whether a time is within the retention, or within SafeRetention if that is longer.
func (c Config) withinRetention(at int64) bool {
	return c.Now().Sub(time.Unix(0, at)) < max(c.Roster.Settings().Retention, SafeRetention)
}

// SafeRetention is the least with which history is a safe place for a version that a command replaces.
const SafeRetention = time.Hour
