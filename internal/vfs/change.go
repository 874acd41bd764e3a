package vfs

import (
	"context"
	"errors"
	"slices"

	"p2pfs/consistency"
	"p2pfs/consistency/journal"
	"p2pfs/inode"
	"p2pfs/internal/errs"
	"p2pfs/internal/vfs/call"
)

// Plan changes the edits of the wanted inodes, and returns them in the stages in
// which replicas may get them. An inode that is wanted twice has one edit.
type Plan = func(*consistency.Tx, []*consistency.Edit) ([][]*consistency.Edit, error)

// Pending is a change that is in the journal, and not published yet: the inodes
// that it wrote, and the leases that it still holds. Its zero value is no change.
type Pending struct {
	ids  []ID
	hold *consistency.Hold
}

// Change runs attempt until it doesn't return ErrAgain, and publishes what it made.
// No other part of a POSIX call tries a change again.
func (t *Tree) Change(ctx context.Context, attempt func(context.Context) (Pending, error)) error {
	if t.ReadOnly() {
		return errs.ReadOnly
	}
	ctx = journal.Begin(ctx)
	limited, cancel := call.Bounded(ctx)
	defer cancel()
	m, err := attempt(limited)
	for errors.Is(err, ErrAgain) && limited.Err() == nil {
		m, err = attempt(limited)
	}
	if err != nil {
		return err
	}
	return t.publish(ctx, m)
}

// publish returns once other nodes, and this one's other mounts, would see a change.
func (t *Tree) publish(ctx context.Context, m Pending) error {
	ctx, cancel := call.WithGrace(ctx)
	defer cancel()
	defer t.mounts.invalidateExcept(t.mount, m.ids...)
	publish := t.client.Publish
	if t.opening {
		publish = t.client.PublishOpen
	}
	err := publish(ctx, t.mode, m.hold, m.ids...)
	// A guest sees the names that its failed changes have made. What it stores under one is lost unless the name is stored too.
	for i := 0; err == nil && t.client.Guest.HasFailed() && i < len(m.ids); i++ {
		err = t.sync(ctx, m.ids[i])
	}
	return err
}

// sync makes this node's changes to an inode durable, and those to the directories that lead to it.
func (t *Tree) sync(ctx context.Context, id ID) error {
	limited, cancel := call.Bounded(ctx)
	defer cancel()
	n, err := t.Known(limited, id)
	if err != nil {
		return err
	}
	ids := []ID{id}
	for _, place := range n.Places() {
		// What can't be read here has nothing in the journal, and this node never got to what is above it.
		chain, _, _ := t.Ancestors(place.Parent, func(id ID) (*inode.Inode, error) { return t.Known(limited, id) })
		ids = append(ids, chain...)
	}
	ctx, cancel = call.WithGrace(ctx)
	defer cancel()
	return t.client.Sync(ctx, t.mode, ids...)
}

// Apply is Transact for a change that no user waits for. It leaves the publishing
// to whoever needs it, and returns the inodes that it wrote.
func (t *Tree) Apply(ctx context.Context, wants []want, plan Plan) ([]ID, error) {
	m, err := t.Transact(ctx, wants, plan)
	m.hold.Release()
	t.invalidateLater(m.ids...)
	return m.ids, err
}

// invalidateLater tells all mounts of a change in the background, as the call that made it may hold kernel locks that they need.
func (t *Tree) invalidateLater(ids ...ID) {
	t.work.Go(func(context.Context) { t.mounts.invalidateExcept(0, ids...) })
}

// Transact runs a plan under the wanted inodes' leases, and puts it into the journal,
// if the context's preconditions hold. The inodes in born are made by it.
func (t *Tree) Transact(ctx context.Context, wants []want, plan Plan, born ...ID) (Pending, error) {
	p, _ := ctx.Value(preconditionsKey{}).(*preconditions)
	if p == nil {
		return t.transact(ctx, wants, plan, born)
	}
	leave, err := p.queue.Lock(ctx, struct{}{})
	if err != nil {
		return Pending{}, err
	}
	defer leave()
	checks, all, err := p.checks(ctx, t, slices.Clone(wants))
	if err != nil {
		return Pending{}, err
	}
	m, err := t.transact(ctx, all, func(tx *tx, e []*edit) ([]stage, error) {
		for _, c := range checks {
			if err := c.verify(ctx, e); err != nil {
				return nil, err
			}
		}
		return plan(tx, slices.Clip(e[:len(wants)]))
	}, born)
	for _, c := range checks {
		if err == nil && c.whole {
			delete(p.paths, c.path)
		}
	}
	return m, err
}

// transact is record under the leases, for a caller that has lost no lock.
func (t *Tree) transact(ctx context.Context, wants []want, plan Plan, born []ID) (Pending, error) {
	thread, unconfirmed := call.Thread(ctx), t.locks.CountUnconfirmed()
	if err := t.locks.Verify(ctx, thread); err != nil {
		return Pending{}, err
	}
	hold, err := t.hold(ctx, idsOf(wants)...)
	if err != nil {
		return Pending{}, err
	}
	// The caller's locks may have run out while it waited, and the leases then brought the next holder's work.
	if thread != 0 && (t.locks.CountUnconfirmed() > unconfirmed || t.locks.Check(thread) != nil) {
		hold.Release()
		return Pending{}, ErrAgain
	}
	for _, id := range born {
		t.client.HoldNew(hold, id)
	}
	ids, err := t.record(ctx, wants, plan)
	if err != nil {
		hold.Release()
		return Pending{}, err
	}
	return Pending{ids, hold}, nil
}

// hold holds the exclusive leases that a change needs, if this variant takes any.
func (t *Tree) hold(ctx context.Context, ids ...ID) (*consistency.Hold, error) {
	if !t.leased {
		return nil, t.client.Admit(ids...)
	}
	return t.client.Hold(ctx, ids...)
}

// record puts a plan into the journal, and returns the inodes that it wrote.
func (t *Tree) record(ctx context.Context, wants []want, plan Plan) ([]ID, error) {
	tx, err := t.client.Begin(ctx, idsOf(wants)...)
	if err != nil {
		return nil, err
	}
	defer tx.End()
	edits := make([]*edit, len(wants))
	for i, w := range wants {
		if edits[i], err = tx.Edit(ctx, w); err != nil {
			return nil, err
		}
		// A guest's file may link what has been collected. A directory that came to wait for it would take no more changes.
		if guest := t.client.Guest; guest != nil && len(wants) > 1 && edits[i] != nil && !edits[i].IsDir() {
			if err := guest.AwaitVersions(ctx, w.ID); err != nil {
				return nil, err
			}
		}
	}
	stages, err := plan(tx, edits)
	if err != nil || len(stages) == 0 {
		return nil, err
	}
	return tx.Commit(ctx, stages...)
}

func idsOf(wants []want) []ID {
	ids := make([]ID, len(wants))
	for i, w := range wants {
		ids[i] = w.ID
	}
	return ids
}

// alter publishes a change to one inode.
func (t *Tree) alter(ctx context.Context, id ID, apply func(*edit) error) error {
	return t.Change(ctx, func(ctx context.Context) (Pending, error) {
		id, _, err := t.Read(ctx, want{ID: id, Write: true})
		if err != nil {
			return Pending{}, err
		}
		return t.Transact(ctx, []want{{ID: id}}, func(_ *tx, e []*edit) ([]stage, error) { return []stage{e}, apply(e[0]) })
	})
}
