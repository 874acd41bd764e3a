package consistency

import (
	"context"
	"encoding/binary"
	"slices"

	"p2pfs/block/pkb"
	"p2pfs/consistency/journal"
	"p2pfs/dht/lease"
	"p2pfs/inode"
	"p2pfs/internal/errs"
	"p2pfs/internal/store"
)

// Tx is one change to a few inodes, under one dot. It enters the journal whole
// or not at all. It is not safe for concurrent use.
type Tx struct {
	w      *Writer
	dot    pkb.Dot
	now    int64
	unlock func()
	edits  map[pkb.ID]*Edit
}

// Edit is an inode's next version in the making.
type Edit struct {
	*inode.Inode
	ID    pkb.ID
	Stamp inode.Stamp // for the facts that this change adds
	IO    inode.IO
	// Review asks for the inode to be resolved once a majority has this version.
	Review bool
	// First is set if this gives a file its first content.
	First bool
	// Follows, if set, is another inode whose content this one takes over.
	Follows *pkb.ID
	// Adopts, if set, is the private draft whose content this one takes over.
	Adopts *pkb.ID

	key     pkb.Key
	created bool
	blocks  *Blocks
}

// grows reports whether e is a new inode or has new data. All else must work on a full disk.
func (e *Edit) grows() bool {
	return e.created || slices.ContainsFunc(e.Contents, func(c inode.Fact[inode.Content]) bool {
		return c.Dot == e.Stamp.Dot && c.Value.Size > 0
	})
}

// Begin starts a transaction that may edit the given inodes. It must be ended.
func (w *Writer) Begin(ctx context.Context, ids ...pkb.ID) (*Tx, error) {
	if !w.Writable() {
		return nil, errs.ReadOnly
	}
	if w.seat != nil {
		if err := w.seat.keep(ctx); err != nil {
			return nil, err
		}
	}
	unlock, err := lockAll(ctx, &w.editing, ids)
	if err != nil {
		return nil, err
	}
	// The dot is drawn under the locks, so that it is above all earlier ones on these inodes.
	return &Tx{w: w, dot: w.actor.next(), now: w.cfg.Now().UnixNano(), unlock: unlock, edits: map[pkb.ID]*Edit{}}, nil
}

// End lets other transactions go on. It may be called twice.
func (tx *Tx) End() { tx.unlock() }

// Edit returns a copy of an inode as this node knows it, the same one each
// time. It is nil if the inode may be lacking, and is.
func (tx *Tx) Edit(ctx context.Context, w Want) (*Edit, error) {
	if e := tx.edits[w.ID]; e != nil {
		return e, nil
	}
	// A guest's version must include those that earlier guests wrote as the same actor.
	if tx.w.seat != nil && tx.w.leases.Until(w.ID, lease.Shared).IsZero() {
		if err := tx.w.Confirm(ctx, w.ID); err != nil {
			return nil, err
		}
	}
	w.Lazy = true
	v, err := tx.w.read(ctx, CloseToOpen, w)
	if v.merged == nil || err != nil {
		return nil, err
	}
	if v.key != nil {
		return tx.start(*v.key, *v.merged), nil
	}
	key, err := v.versions[0].Key(tx.w.cfg.Keys.Ring())
	if err != nil {
		return nil, err
	}
	return tx.start(key, *v.merged), nil
}

// NewKey returns the key for a new inode.
func (w *Writer) NewKey() (pkb.Key, error) {
	key, err := w.inodeKeys.next(w.cfg.Keys.Current(), w.cfg.Rand)
	if err == nil {
		w.cache.remember(key.ID(), view{}) // the disk has nothing of it
	}
	return key, err
}

// New returns the first version of an inode.
func (tx *Tx) New(key pkb.Key, kind uint32) *Edit {
	e := tx.start(key, inode.Inode{Type: kind, Born: tx.now})
	e.created = true
	return e
}

// Replace returns an edit that starts from n, for an inode whose versions can't be read.
// It is nil unless n's vector includes all that this node has seen of the inode.
func (tx *Tx) Replace(ctx context.Context, key pkb.Key, n inode.Inode) (*Edit, error) {
	if v, err := tx.w.get(ctx, key.ID()); err != nil || !n.Vector.Includes(v.seen) {
		return nil, err
	}
	return tx.start(key, n), nil
}

func (tx *Tx) start(key pkb.Key, n inode.Inode) *Edit {
	if n.Vector.Covers(tx.dot) { // only a forged vector does, and the new version has to replace that one too
		extra := pkb.Dot{Actor: tx.dot.Actor, N: 1}
		binary.BigEndian.PutUint64(extra.Actor[len(extra.Actor)/2:], uint64(tx.now)+tx.dot.N)
		n.Vector = n.Vector.Join(extra)
	}
	// A wrong clock thus spreads no further than the inodes that it touched.
	n.Vector, n.Time = n.Vector.Join(tx.dot), max(tx.now, n.Time+1)
	e := &Edit{Inode: &n, ID: key.ID(), Stamp: inode.Stamp{Dot: tx.dot, Time: n.Time}, key: key, blocks: tx.w.NewBlocks()}
	e.blocks.vital = n.IsDir()
	e.IO, tx.edits[e.ID] = e.blocks.IO(), e
	return e
}

// Commit puts edits into the journal, and ends the transaction. Replicas get
// each stage after the one before. Nil edits are skipped, and one that is given
// twice goes at its first place. It returns the inodes that it wrote.
func (tx *Tx) Commit(ctx context.Context, stages ...[]*Edit) (ids []pkb.ID, err error) {
	defer tx.End()
	changes := make([][]journal.Change, len(stages))
	for i, stage := range stages {
		for _, e := range stage {
			if e == nil || slices.Contains(ids, e.ID) {
				continue
			}
			v, err := tx.seal(ctx, e)
			if err != nil {
				return nil, err
			}
			ids = append(ids, e.ID)
			changes[i] = append(changes[i], journal.Change{Version: v, Review: e.Review, First: e.First, Follows: e.Follows, Adopts: e.Adopts})
		}
	}
	return ids, tx.appendToJournal(ctx, ids, changes)
}

// seal encrypts an edit as a version, and puts the new blocks that it links into the journal.
func (tx *Tx) seal(ctx context.Context, e *Edit) (*pkb.Version, error) {
	if e.grows() {
		if err := store.Full(tx.w.cfg.Store); err != nil {
			return nil, err
		}
	}
	draft, err := e.Encode(ctx, e.IO)
	if err != nil {
		return nil, err
	}
	v, err := tx.w.cfg.sealer().Encrypt(e.key, draft)
	if err != nil {
		return nil, err
	}
	return v, e.blocks.Journal(e.ID)
}

// appendToJournal stores the versions in one batch with what they add to the views, and then shows them to readers.
func (tx *Tx) appendToJournal(ctx context.Context, ids []pkb.ID, stages [][]journal.Change) error {
	views := tx.w.Views
	unlock, err := lockAll(ctx, &views.locks, ids)
	if err != nil {
		return err
	}
	defer unlock()
	var b store.Batch
	var unresolved []pkb.ID
	next := make([]view, len(ids))
	for i, change := range slices.Concat(stages...) {
		e := tx.edits[ids[i]]
		v, err := views.load(ctx, e.ID)
		if err != nil {
			return err
		}
		v.key = new(e.key)
		next[i] = v.withOwn(newUnsigned(views.cfg, e.key, change.Version), change.Version.Vector, e.Inode, tx.dot)
		setSeen(&b, e.ID, next[i].seen)
		if e.Unresolved() {
			unresolved = append(unresolved, e.ID)
		}
	}
	tx.w.unresolved.Record(&b, unresolved)
	if err := tx.w.journal.Append(&b, stages); err != nil {
		return err
	}
	for i, id := range ids {
		views.cache.remember(id, next[i])
	}
	tx.w.unresolved.Recorded(unresolved)
	return nil
}
