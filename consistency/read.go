package consistency

import (
	"context"
	"errors"
	"slices"

	"p2pfs/block/pkb"
	"p2pfs/dht"
	"p2pfs/inode"
	"p2pfs/internal/errs"
	"p2pfs/internal/store"
	"p2pfs/internal/wire"
)

// view is what this node knows of an inode.
type view struct {
	versions pkb.Siblings
	// unsigned, if set, stands for versions, and includes seen. Only glance returns such a view.
	unsigned *unsigned
	// seen is all that this node has ever read or written of it. It outlives the
	// cached versions, so the node never goes back in time, and each of its own
	// versions includes its earlier ones.
	seen   pkb.Vector
	merged *inode.Inode // of versions; nil until someone needs it
	key    *pkb.Key     // once a transaction has needed it
	// overtook is set if the last news came while a lease let the kernel cache what was before it.
	overtook bool
}

func (v view) includes(floor pkb.Vector) bool {
	return len(v.versions) > 0 && v.versions.Vector().Includes(floor)
}

// Want says which inode a read is for.
type Want struct {
	ID pkb.ID
	// Need is a change that the result must include, such as the one that named it.
	Need pkb.Dot
	// MayLack is set if the inode may not exist. It then reads as nil.
	MayLack bool
	// Lazy is set if what this node has will do, provided that it includes Need.
	Lazy bool
	// Write is set if the inode is about to be changed, so that one round trip gets the lease for that.
	Write bool
}

// Read returns an inode, with all its known siblings merged. The caller must not change it.
func (c *Client) Read(ctx context.Context, mode Mode, w Want) (*inode.Inode, error) {
	if c.Frozen() {
		return c.source(ctx, w)
	}
	v, err := c.glance(ctx, mode, w)
	if mode == ReadYourWrites {
		c.monotonic.Store(true)
	}
	// Whichever read brought the news, read-your-writes must still have it after a power loss.
	if noted := c.noted.Load(); err == nil && c.monotonic.Load() && noted > c.notedSynced.Load() {
		if err = c.cfg.Store.Sync(); err == nil || errs.KindOf(err) == errs.NoSpace {
			c.notedSynced.Store(noted)
			err = nil
		}
	}
	return v.merged, err
}

func (c *Client) read(ctx context.Context, mode Mode, w Want) (view, error) {
	v, err := c.glance(ctx, mode, w)
	return v.signed(), err
}

// glance is read for those who need only the merged inode.
func (c *Client) glance(ctx context.Context, mode Mode, w Want) (view, error) {
	v, err := c.glanceOnce(ctx, mode, w)
	if errors.Is(err, errUnseen) {
		return c.glanceOnce(ctx, mode, w)
	}
	return v, err
}

func (c *Client) glanceOnce(ctx context.Context, mode Mode, w Want) (view, error) {
	var leased bool
	var err error
	if !w.Lazy {
		if leased, err = c.leased(ctx, mode, w); err != nil {
			return view{}, err
		}
	}
	if v, _ := c.views.Get(w.ID); v.unsigned != nil && (w.Lazy || leased) && v.seen.Covers(w.Need) {
		return v, nil
	}
	v, err := c.view(ctx, w.ID)
	if err != nil {
		return view{}, err
	}
	floor := v.seen.Join(w.Need)
	if leased && w.MayLack && len(floor)+len(v.versions) == 0 {
		return v, nil
	}
	if !w.Lazy && !leased || !v.includes(floor) {
		found, err := c.ask(ctx, mode, dht.Query{ID: w.ID, Known: v.versions, Floor: floor, MayLack: w.MayLack})
		if err != nil {
			return view{}, err
		}
		if v, err = c.absorb(ctx, w.ID, v.versions, found); err != nil {
			return view{}, err
		}
	}
	if v.merged != nil || len(v.versions) == 0 {
		return v, nil
	}
	return c.merge(ctx, w.ID, v)
}

// Confirm reads an inode into this node's view, and fails unless a majority of its replicas answered.
func (c *Client) Confirm(ctx context.Context, id pkb.ID) error {
	majority, err := c.refresh(ctx, id, nil)
	if err == nil && !majority {
		return errs.New(errs.Unreachable, "too few replicas of inode %s are online", id)
	}
	return err
}

// ask returns what the replicas have. In read-your-writes it has two phases:
// the nearest replica that is new enough, and only failing that all of them.
func (c *Client) ask(ctx context.Context, mode Mode, q dht.Query) (pkb.Siblings, error) {
	if mode == ReadYourWrites {
		// No replica can have what is still in the journal, and this node has all that it needs of that.
		predicate := q
		own := c.journal.Has(q.ID) && len(q.Known) > 0 && q.Known.Vector().Includes(q.Floor)
		if own {
			predicate.Floor = nil
		}
		if found, ok := c.cfg.DHT.Lookup(ctx, predicate); ok || own && ctx.Err() == nil {
			return found, nil
		}
	}
	result, err := c.cfg.DHT.Get(ctx, q)
	if err == nil && result.Degraded && c.cfg.Roster.Settings().Strict {
		return nil, errStrict
	}
	return result.Found, err
}

var errStrict = errs.New(errs.Unreachable, "too few replicas are online for a strict volume")

func (c *Client) view(ctx context.Context, id pkb.ID) (view, error) {
	if v, ok := c.views.Get(id); ok {
		return v.signed(), nil
	}
	var v view
	err := c.update(ctx, id, func(now *view) error {
		v = *now
		return nil
	})
	return v, err
}

// update changes an inode's view, unless change fails.
func (c *Client) update(ctx context.Context, id pkb.ID, change func(*view) error) error {
	unlock, err := c.viewing.Lock(ctx, id)
	if err != nil {
		return err
	}
	defer unlock()
	v, err := c.load(ctx, id)
	if err == nil {
		v = v.signed()
		err = change(&v)
	}
	if err == nil {
		c.remember(id, v)
	}
	return err
}

func (c *Client) remember(id pkb.ID, v view) {
	const parsedFactor, fixed = 3, 600
	size := fixed
	for _, version := range v.versions {
		size += parsedFactor * len(version.Raw)
	}
	if v.unsigned != nil {
		size += (parsedFactor + 1) * len(v.unsigned.raw)
	}
	if v.merged != nil && len(v.merged.Contents) > 0 {
		size += 2 * len(v.merged.Contents.Latest().Inline) // the stored form may be compressed
	}
	c.views.Put(id, v, size)
}

// load needs the inode's viewing lock.
func (c *Client) load(ctx context.Context, id pkb.ID) (v view, err error) {
	if v, ok := c.views.Get(id); ok {
		return v, nil
	}
	// A version leaves the journal only after it has reached the shelf, so this order misses none.
	own, err := c.journal.Latest(id)
	if err != nil {
		return v, err
	}
	if v.versions, err = c.cfg.DHT.Local(ctx, id); err != nil {
		c.cfg.Log.Error("can't read a stored inode", "inode", id, "err", err) // the other replicas have it
	}
	if own != nil {
		v.versions, _ = v.versions.Add(own)
	}
	record, err := c.cfg.Store.Get(store.Seen.Key(id[:]))
	if record != nil {
		err = wire.Decode(record, &v.seen)
	}
	return v, err
}

// absorb adds the result of a read to the view, and to the disk. The view may
// have been dropped from memory meanwhile, so what it had is added again too.
func (c *Client) absorb(ctx context.Context, id pkb.ID, had, found pkb.Siblings) (out view, err error) {
	if v, ok := c.views.Get(id); ok && v.unsigned == nil && v.merged != nil && v.seen.Includes(v.merged.Vector) &&
		!slices.ContainsFunc(slices.Concat(had, found), func(o *pkb.Version) bool { return !v.versions.Accounts(o) }) {
		return v, nil
	}
	err = c.update(ctx, id, func(v *view) error {
		if c.anyUnseen(had) {
			return errUnseen
		}
		var news bool
		if v.versions, news = v.versions.Add(slices.Concat(had, found)...); news {
			v.merged, v.overtook = nil, !c.Until(id).IsZero()
			if err := c.cfg.DHT.Keep(found); err != nil && errs.KindOf(err) != errs.NoSpace {
				return err
			}
		}
		if !v.seen.Includes(v.versions.Vector()) {
			v.seen = v.seen.Join(v.versions.Vector()...)
			if err := c.noteSeen(id, v.seen); err != nil {
				return err
			}
		}
		out = *v
		return nil
	})
	return out, err
}

// noteSeen records what has been seen of an inode. A full disk doesn't stop reads.
func (c *Client) noteSeen(id pkb.ID, seen pkb.Vector) error {
	var b store.Batch
	b.Set(store.Seen.Key(id[:]), wire.Encode(seen))
	err := c.cfg.Store.Apply(&b)
	c.noted.Add(1)
	if errs.KindOf(err) == errs.NoSpace {
		return nil
	}
	return err
}

// merge fills in v.merged, and keeps that for others unless the view has moved on.
func (c *Client) merge(ctx context.Context, id pkb.ID, v view) (_ view, err error) {
	if v.merged, err = c.Merged(ctx, v.versions); err != nil {
		return view{}, err
	}
	return v, c.update(ctx, id, func(now *view) error {
		if slices.Equal(now.versions.Hashes(), v.versions.Hashes()) {
			now.merged = v.merged
		}
		return nil
	})
}
