package dht

import (
	"context"
	"slices"

	"p2pfs/internal/member"
	"p2pfs/internal/store"
)

// SetPaused takes the node offline on purpose, or back online. It lasts across restarts.
func (d *DHT) SetPaused(ctx context.Context, paused bool) error {
	var b store.Batch
	if paused {
		b.Set(store.Paused.Key(), nil)
	} else {
		b.Delete(store.Paused.Key())
	}
	if err := store.Commit(d.cfg.Store, &b); err != nil {
		return err
	}
	d.paused.Store(paused)
	d.greet(ctx)
	return nil
}

// Isolated reports whether every other member is known to be down.
func (d *DHT) Isolated() bool {
	members := d.cfg.Roster.Members()
	return len(members) > 1 && !slices.ContainsFunc(members, func(m member.Member) bool {
		p := d.peer(m.ID)
		return m.ID != d.cfg.Self && !p.down()
	})
}
