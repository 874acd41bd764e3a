package vfs

import (
	"context"
	"errors"

	"p2pfs/consistency"
	"p2pfs/dht"
	"p2pfs/inode"
	"p2pfs/internal/lru"
	"p2pfs/internal/member"
	"p2pfs/internal/syncutil"
	"p2pfs/internal/vfs/deleted"
	"p2pfs/internal/vfs/lock"
	"p2pfs/internal/vfs/openfile"
	"p2pfs/internal/vfs/prefetch"
)

// Volume is what all of a node's mounts share. It is safe for concurrent use.
type Volume struct {
	tree *Tree // reads close-to-open, and belongs to no mount
}

// New returns the volume that cfg.Client reads and writes. That must be given its Cache before the first read.
func New(cfg Config) *Volume {
	work, mounts := syncutil.NewGroup(), new(mounts)
	prefetcher := prefetch.New(cfg.Client, work)
	locks := &lock.Table{Client: cfg.Client, Roster: cfg.Roster, Work: work, Log: cfg.Log}
	files := openfile.NewTable(openfile.Config{
		Client: cfg.Client, Keys: cfg.Keys, Locks: locks, Prefetch: prefetcher,
		Work: work, Invalidate: mounts.invalidate, Now: cfg.Now, Log: cfg.Log,
	})
	tree := &Tree{
		Config: cfg, inodes: inodes{cfg.Client, cfg.Roster.Settings().Root, cfg.systemDirs(), cfg.withinRetention}, editor: editor{cfg.Now, cfg.Roster, files},
		Deleted: deleted.New(cfg.Client, cfg.Roster.Settings().Root), PastEntries: lru.New[PastName, inode.Facts[inode.Entry]](pastEntriesBytes),
		locks: locks, prefetch: prefetcher, mounts: mounts, work: work, moving: new(syncutil.Locks[struct{}]),
		backups: backups{cfg.Now, lru.New[inode.Place, backup](backupBytes)},
		unlinks: &companionUnlinks{unsent: func(id ID) bool { return cfg.Client.Journal().Has(id) }, dirs: map[ID]ID{}},
	}
	return &Volume{tree.view(false)}
}

// FS returns the calls for a new mount.
func (v *Volume) FS(opts Options) *FS {
	return &FS{v.tree.view(opts.ReadYourWrites), opts.UID, opts.GID}
}

// Volume returns the volume that fs is a mount of.
func (fs *FS) Volume() *Volume { return &Volume{fs.tree.view(false)} }

// Tree returns the volume as inodes and names. It reads close-to-open.
func (v *Volume) Tree() *Tree { return v.tree }

// Root returns the top directory.
func (v *Volume) Root() ID { return v.tree.root }

// SystemDirs returns the inodes that have no name, and may not exist: the conflict index, the snapshot index and the catalogs.
func (v *Volume) SystemDirs() []ID {
	ids := v.tree.systemDirs()
	for _, owner := range v.tree.Writers() {
		ids = append(ids, v.tree.CatalogKey(owner).ID())
	}
	return ids
}

// Format makes a new volume's top directory.
func (v *Volume) Format(ctx context.Context, uid, gid uint32) error {
	t := v.tree
	ids, err := t.record(ctx, nil, func(tx *tx, _ []*edit) ([]stage, error) {
		root := tx.New(member.RootKey(t.Keys.First()), TypeDir)
		t.Initialise(root, Spec{Mode: 0o755, UID: uid, GID: gid})
		return []stage{{root}}, nil
	})
	if err != nil {
		return err
	}
	return t.client.Wait(ctx, ids...)
}

// Close commits what open files still hold in memory.
func (v *Volume) Close(ctx context.Context) (err error) {
	v.tree.work.Stop()
	for _, f := range v.tree.files.All() {
		err = errors.Join(err, f.Commit(ctx))
	}
	return err
}

// Commit puts what has been written to open files into the journal, but for work under a lock that is unconfirmed.
func (v *Volume) Commit(ctx context.Context) (err error) {
	for _, f := range v.tree.files.All() {
		err = errors.Join(err, f.CommitConfirmed(ctx))
	}
	return err
}

// CommitAll is Commit that first finds out what has become of unconfirmed locks, as
// fsync does. It returns the files that it had to pass over, as theirs still are.
func (v *Volume) CommitAll(ctx context.Context) (skipped []ID, err error) {
	for _, f := range v.tree.files.All() {
		if f.State().Dirty {
			_ = f.Locks.Verify(ctx) // after an error they are still unconfirmed
		}
		err = errors.Join(err, f.CommitIf(ctx, func() bool {
			confirmed := f.Locks.Confirmed()
			if !confirmed {
				skipped = append(skipped, f.ID)
			}
			return confirmed
		}))
	}
	return skipped, err
}

// Stranded returns how many closed files are only in memory, as they couldn't be put into the journal.
func (v *Volume) Stranded() int { return v.tree.files.CountUncommitted(true) }

// Unsaved returns how many open files have changes that enter the journal only at a close, an fsync or a Commit.
func (v *Volume) Unsaved() int { return v.tree.files.CountUncommitted(false) }

// Roots adds the private drafts, and the open files that rest on anything but their inode's current version.
func (v *Volume) Roots(ctx context.Context, roots *dht.Roots) error {
	if err := v.tree.files.AddDraftRoots(ctx, roots); err != nil {
		return err
	}
	for _, f := range v.tree.files.All() {
		if err := f.AddRoots(ctx, roots); err != nil {
			return err
		}
	}
	return nil
}

// Cache returns what the client calls when it gives up a lease.
func (v *Volume) Cache() consistency.Cache { return cache{v.tree.files, v.tree.mounts} }

type cache struct {
	files  *openfile.Table
	mounts *mounts
}

func (c cache) Forget(id ID) { c.mounts.invalidate(id) }

func (c cache) Uncommitted(id ID) bool { return c.files.State(id).Coherent }

func (c cache) Commit(ctx context.Context, id ID) error {
	if f := c.files.Get(id); f != nil && f.State().Coherent {
		return f.CommitConfirmed(ctx)
	}
	return nil
}
