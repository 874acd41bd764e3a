package consistency

import (
	"context"
	"slices"
	"time"

	"p2pfs/block/pkb"
	"p2pfs/dht"
	"p2pfs/internal/errs"
	"p2pfs/internal/lease"
)

// maxBackground is how many leases a read-your-writes mount asks for at a time, without waiting for them.
const maxBackground = 16

// Cache is what lies above a Client and relies on its leases.
type Cache interface {
	// Commit puts into the journal what has been written to an open file under its lease.
	Commit(ctx context.Context, id pkb.ID) error
	// Uncommitted reports whether Commit has anything to do.
	Uncommitted(id pkb.ID) bool
	// Forget returns once no mount has an inode cached.
	Forget(id pkb.ID)
}

// SetCache must be called before the first read.
func (c *Client) SetCache(cache Cache) {
	if c.leases != nil {
		c.leases.SetOwner(owner{c, cache})
	}
}

// owner is a lease.Owner.
type owner struct {
	c *Client
	Cache
}

func (o owner) Flush(ctx context.Context, id pkb.ID) bool {
	if err := o.Commit(context.WithoutCancel(ctx), id); err != nil {
		o.c.cfg.Log.Warn("can't commit an open file for a recall", "inode", id, "err", err) // its close will say so too
	}
	// What the replicas refuse can't hold up a recall.
	_, err := o.c.journal.Wait(ctx, id)
	return ctx.Err() == nil && (err == nil || errs.KindOf(err) != errs.Unreachable)
}

func (o owner) Seen(ctx context.Context, id pkb.ID, vector pkb.Vector, fetch bool) bool {
	c := o.c
	now, err := c.view(ctx, id)
	if err != nil {
		return false
	}
	if !now.seen.Includes(vector) {
		if !fetch {
			return false
		}
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), lease.MaxWait)
		defer cancel()
		result, err := c.cfg.DHT.Get(ctx, dht.Query{ID: id, Known: now.versions, Floor: now.seen.Join(vector...)})
		if err == nil {
			_, err = c.absorb(ctx, id, now.versions, result.Found)
		}
		if err != nil {
			return false
		}
		now.overtook = true
	}
	if now.overtook {
		o.Forget(id)
	}
	return true
}

func (o owner) Unsent(id pkb.ID) bool { return o.c.journal.Has(id) || o.Uncommitted(id) }

// Leases returns the node's leases and locks, or nil if the volume has none.
func (c *Client) Leases() *lease.Holder { return c.leases }

// Caching reports whether this node takes leases in order to cache and to write behind.
func (c *Client) Caching() bool { return c.leases != nil && !c.cfg.NoLeases }

// Until returns how long what is read of an inode after this call may be cached, unless Forget is called.
func (c *Client) Until(id pkb.ID) time.Time {
	if !c.Caching() {
		return time.Time{}
	}
	return c.leases.Until(id, lease.Shared)
}

// Acquire pins a lease, which brings the view of its inode up to date. It
// returns nil if too few replicas are online, unless the volume is strict.
// With again, it asks the replicas even if it has the lease.
func (c *Client) Acquire(ctx context.Context, id pkb.ID, mode lease.Mode, again bool) (*lease.Pin, error) {
	var pin *lease.Pin
	var err error
	if held := !again && !c.leases.Until(id, mode).IsZero(); held || c.cfg.DHT.Reachable(id) {
		pin, err = c.leases.Acquire(ctx, id, mode, again, func(ctx context.Context, a *lease.Attempt) (bool, error) {
			return c.refresh(ctx, id, a)
		})
	}
	if pin == nil && err == nil && c.cfg.Roster.Settings().Strict {
		return nil, errStrict
	}
	return pin, err
}

// refresh reads an inode from its replicas into the view, and reports whether a majority answered.
func (c *Client) refresh(ctx context.Context, id pkb.ID, a *lease.Attempt) (majority bool, err error) {
	v, err := c.view(ctx, id)
	if err != nil {
		return false, err
	}
	result, err := c.cfg.DHT.Get(ctx, dht.Query{ID: id, Known: v.versions, Floor: v.seen, MayLack: true, Attempt: a})
	if err == nil {
		_, err = c.absorb(ctx, id, v.versions, result.Found)
	}
	return !result.Degraded, err
}

// leased reports whether the view of an inode is current because of a lease. In
// close-to-open it waits for one. Read-your-writes only asks for one, for next time.
func (c *Client) leased(ctx context.Context, mode Mode, w Want) (bool, error) {
	if !c.Caching() {
		return false, nil
	}
	if !c.leases.Until(w.ID, lease.Shared).IsZero() {
		return true, nil
	}
	if mode == ReadYourWrites {
		c.acquireLater(w.ID)
		return false, nil
	}
	need := lease.Shared
	if w.Write && c.Writable() && !c.journal.Behind(w.ID) {
		need = lease.Exclusive
	}
	pin, err := c.Acquire(ctx, w.ID, need, false)
	pin.Release()
	return pin != nil, err
}

func (c *Client) acquireLater(id pkb.ID) {
	select {
	case c.acquiring <- struct{}{}:
	default:
		return
	}
	c.work.Go(func(ctx context.Context) {
		ctx, cancel := context.WithTimeout(ctx, aheadLimit)
		defer cancel()
		pin, _ := c.Acquire(ctx, id, lease.Shared, false) // without it, the next read asks a replica again
		pin.Release()
		<-c.acquiring
	})
}

// Hold is the exclusive leases that one change rests on. A nil Hold has none.
type Hold struct {
	pins    []*lease.Pin
	partial bool // some couldn't be had, or they have been released
}

// Hold pins the exclusive leases on some inodes, as far as they can be had. No
// read that may need a lease on one of them may be made until it is released.
func (c *Client) Hold(ctx context.Context, ids ...pkb.ID) (*Hold, error) {
	if err := c.Admit(ids...); err != nil || c.leases == nil {
		return nil, err
	}
	for {
		h, slow, err := c.pinAll(ctx, sortedIDs(ids))
		if slow == nil {
			return h, err
		}
		// Its holder may be waiting for one of the others, so this waits for it with none pinned.
		pin, err := c.Acquire(ctx, *slow, lease.Exclusive, false)
		if pin.Release(); err != nil {
			return nil, err
		}
	}
}

// pinAll pins leases in the order that every node keeps, or none if it returns an error or one that is slow to come.
func (c *Client) pinAll(ctx context.Context, ids []pkb.ID) (h *Hold, slow *pkb.ID, err error) {
	h = new(Hold)
	for _, id := range ids {
		// A recall would have to wait for all that was written while apart.
		if c.journal.Behind(id) && !c.cfg.Roster.Settings().Strict {
			h.partial = true
			continue
		}
		limited, cancel := ctx, func() {}
		if len(h.pins) > 0 {
			limited, cancel = context.WithTimeout(ctx, lease.MaxWait)
		}
		pin, err := c.Acquire(limited, id, lease.Exclusive, false)
		expired := limited.Err() != nil && ctx.Err() == nil
		if cancel(); err != nil {
			if h.Release(); expired {
				return nil, &id, nil
			}
			return nil, nil, err
		}
		h.pins = append(h.pins, pin)
	}
	return h, nil, nil
}

// Born gives this node the lease on an inode that it is about to make, as part of a hold if there is one.
func (c *Client) Born(h *Hold, id pkb.ID) {
	if !c.Caching() || !c.cfg.DHT.Reachable(id) {
		if h != nil {
			h.partial = h.partial || c.Caching()
		}
		return
	}
	if pin := c.leases.Born(id); h != nil {
		h.pins = append(h.pins, pin)
	} else {
		pin.Release()
	}
}

// Holds reports whether all the leases were had, and have lasted.
func (h *Hold) Holds() bool {
	return h != nil && !h.partial && !slices.ContainsFunc(h.pins, func(p *lease.Pin) bool { return !p.Holds() })
}

// Release lets recalls go on. It may be called twice.
func (h *Hold) Release() {
	if h != nil {
		for _, pin := range h.pins {
			pin.Release()
		}
		h.pins, h.partial = nil, true
	}
}
