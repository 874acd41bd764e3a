package consistency

import (
	"context"
	"slices"
	"sync/atomic"

	"p2pfs/block/pkb"
	"p2pfs/consistency/journal"
	"p2pfs/dht"
	"p2pfs/dht/blockstore"
	"p2pfs/dht/lease"
	"p2pfs/inode"
	"p2pfs/internal/errs"
	"p2pfs/internal/store"
	"p2pfs/internal/syncutil"
	"p2pfs/internal/wire"
)

// Views is what this node knows of each inode, in memory and on its disk. It
// asks no replica for versions. It is safe for concurrent use.
type Views struct {
	cfg     *Config
	journal *journal.Journal
	chunks  *Chunks
	leases  *lease.Holder // nil in a routed volume, and for a frozen client

	cache   viewCache
	locks   syncutil.Locks[pkb.ID] // cover each change of an inode's view
	revoked revokedSet
	// recorded counts the records of what was seen, and synced those that a power loss keeps.
	recorded, synced atomic.Uint64
}

// Caching reports whether this node takes leases in order to cache and to write behind.
func (s *Views) Caching() bool { return s.leases != nil && !s.cfg.NoLeases }

// leased reports whether a lease keeps the view of an inode current.
func (s *Views) leased(id pkb.ID) bool {
	return s.Caching() && !s.leases.Until(id, lease.Shared).IsZero()
}

// NewBlocks returns a Blocks that has collected nothing.
func (s *Views) NewBlocks() *Blocks { return &Blocks{chunks: s.chunks, journal: s.journal} }

// get returns an inode's view, with its versions signed.
func (s *Views) get(ctx context.Context, id pkb.ID) (view, error) {
	if v, ok := s.cache.Get(id); ok {
		return v.signed(), nil
	}
	return s.update(ctx, id, func(*view) error { return nil })
}

// update changes an inode's view, unless change fails, and returns it.
func (s *Views) update(ctx context.Context, id pkb.ID, change func(*view) error) (view, error) {
	unlock, err := s.locks.Lock(ctx, id)
	if err != nil {
		return view{}, err
	}
	defer unlock()
	v, err := s.load(ctx, id)
	if err != nil {
		return view{}, err
	}
	v = v.signed()
	if err := change(&v); err != nil {
		return view{}, err
	}
	s.cache.remember(id, v)
	return v, nil
}

// load needs the inode's lock.
func (s *Views) load(ctx context.Context, id pkb.ID) (v view, err error) {
	if v, ok := s.cache.Get(id); ok {
		return v, nil
	}
	// A version leaves the journal only after it has reached the blockstore, so this order misses none.
	own, err := s.journal.Latest(id)
	if err != nil {
		return v, err
	}
	if v.versions, err = s.cfg.DHT.Local(ctx, id); err != nil {
		s.cfg.Log.Error("can't read a stored inode", "inode", id, "err", err) // the other replicas have it
	}
	if own != nil {
		v.versions, _ = v.versions.Add(own)
	}
	record, err := s.cfg.Store.Get(store.Seen.Key(id[:]))
	if record != nil {
		err = wire.Decode(record, &v.seen)
	}
	return v, err
}

func setSeen(b *store.Batch, id pkb.ID, seen pkb.Vector) {
	b.Set(store.Seen.Key(id[:]), wire.Encode(seen))
}

// absorb adds the answer to a query to the view, and to the disk. The view may
// have been dropped from memory meanwhile, so what the query knew is added again too.
func (s *Views) absorb(ctx context.Context, q dht.Query, found pkb.Siblings) (view, error) {
	all := slices.Concat(q.Known, found)
	if v, ok := s.cache.Get(q.ID); ok && v.unsigned == nil && v.merged != nil && v.seen.Includes(v.merged.Vector) &&
		!slices.ContainsFunc(all, func(o *pkb.Version) bool { return !v.versions.Accounts(o) }) {
		return v, nil
	}
	return s.update(ctx, q.ID, func(v *view) error {
		if s.revoked.hasAny(q.Known) {
			return errRevoked
		}
		var news bool
		if v.versions, news = v.versions.Add(all...); news {
			v.merged, v.kernelStale, v.churn = nil, s.leased(q.ID), v.churn.changed()
			if err := unlessFull(s.cfg.DHT.Keep(found)); err != nil {
				return err
			}
		}
		if v.seen.Includes(v.versions.Vector()) {
			return nil
		}
		v.seen = v.seen.Join(v.versions.Vector()...)
		var b store.Batch
		setSeen(&b, q.ID, v.seen)
		defer s.recorded.Add(1)
		return unlessFull(s.cfg.Store.Apply(&b))
	})
}

// Absorb adds the answer to a query to this node's view.
func (s *Views) Absorb(ctx context.Context, q dht.Query, found pkb.Siblings) error {
	_, err := s.absorb(ctx, q, found)
	return err
}

// Learn adds versions of one inode to this node's view.
func (s *Views) Learn(ctx context.Context, versions pkb.Siblings) error {
	return s.Absorb(ctx, dht.Query{ID: versions[0].ID}, versions)
}

// syncSeen makes the records of what has been seen survive a power loss.
func (s *Views) syncSeen() error {
	recorded := s.recorded.Load()
	if recorded <= s.synced.Load() {
		return nil
	}
	err := unlessFull(s.cfg.Store.Sync())
	if err == nil {
		s.synced.Store(recorded)
	}
	return err
}

// Merged returns the inode that some versions make together, or nil if there
// are none. An actor's PKB has no body, and gives an inode of type 0.
func (s *Views) Merged(ctx context.Context, versions pkb.Siblings) (merged *inode.Inode, err error) {
	for _, version := range versions {
		body, err := version.Open(s.cfg.Keys.Ring())
		if errs.KindOf(err) == errs.Denied {
			return nil, errs.New(errs.Unreachable, "%v yet: start an admin or a writer that has it", err)
		}
		if err != nil {
			return nil, err
		}
		if len(body) == 0 {
			return &inode.Inode{Vector: version.Vector, Time: version.Time}, nil
		}
		n, err := inode.Decode(version.Header, body)
		if err == nil && merged != nil {
			n, err = inode.Merge(ctx, s.NewBlocks().IO(), merged, n)
		}
		if err != nil {
			return nil, err
		}
		merged = n
	}
	return merged, nil
}

// merge fills in v.merged, and keeps that for others unless the view has moved on.
func (s *Views) merge(ctx context.Context, id pkb.ID, v view) (_ view, err error) {
	if v.merged != nil || len(v.versions) == 0 {
		return v, nil
	}
	if v.merged, err = s.Merged(ctx, v.versions); err != nil {
		return view{}, err
	}
	_, err = s.update(ctx, id, func(now *view) error {
		if slices.Equal(now.versions.Hashes(), v.versions.Hashes()) {
			now.merged = v.merged
		}
		return nil
	})
	return v, err
}

// Local returns an inode as this node has it, or nil if it would have to ask a replica.
func (s *Views) Local(ctx context.Context, id pkb.ID) (*inode.Inode, error) {
	v, err := s.get(ctx, id)
	if err != nil || !v.includes(v.seen) {
		return nil, err
	}
	v, err = s.merge(ctx, id, v)
	return v.merged, err
}

// Differs reports whether an inode is in memory with other versions than tag stands for.
func (s *Views) Differs(id pkb.ID, tag blockstore.Tag) bool {
	v, _ := s.cache.Get(id)
	v = v.signed()
	return len(v.versions) > 0 && blockstore.TagOf(v.versions) != tag
}

// drop forgets all that has been seen of the inodes for whose index unwanted, called under their locks, is true.
func (s *Views) drop(ctx context.Context, ids []pkb.ID, unwanted func(i int) bool) error {
	unlock, err := lockAll(ctx, &s.locks, ids)
	if err != nil {
		return err
	}
	defer unlock()
	var b store.Batch
	for i, id := range ids {
		if unwanted(i) {
			s.cache.Remove(id)
			b.Delete(store.Seen.Key(id[:]))
		}
	}
	return s.cfg.Store.Apply(&b)
}

// Forget drops what this node has seen of inodes that have been collected, unless it knows of later versions.
func (s *Views) Forget(ctx context.Context, items []blockstore.Item) error {
	ids := make([]pkb.ID, len(items))
	for i, it := range items {
		ids[i] = it.Key
	}
	return s.drop(ctx, ids, func(i int) bool {
		_, kept := s.cfg.DHT.Blocks().TagAt(ids[i])
		return !kept && !s.journal.Has(ids[i]) && !s.Differs(ids[i], items[i].Tag)
	})
}

// rollBackRevoked lets inodes go back in time, as a removed member wrote what this node has seen of them.
func (s *Views) rollBackRevoked(ctx context.Context, ids []pkb.ID) error {
	const batch = 256
	if s.leases != nil {
		s.leases.Drop()
	}
	for part := range slices.Chunk(ids, batch) {
		err := s.drop(ctx, part, func(i int) bool {
			v, _ := s.cache.Get(part[i])
			s.revoked.add(v.versions)
			return true
		})
		if err != nil {
			return err
		}
	}
	return nil
}
