package node

import (
	"context"
	"errors"
	"fmt"
	"math"
	"time"

	"p2pfs/consistency/journal"
	"p2pfs/internal/errs"
	"p2pfs/internal/member"
	"p2pfs/internal/node/job"
	"p2pfs/internal/node/status"
	"p2pfs/internal/vfs"
)

const (
	shortDrain = 2 * time.Second
	forever    = math.MaxInt64
	// pauseLimit is how long a pause goes on sending what has been written.
	pauseLimit = 3 * time.Second
)

// backlog counts the closed files that couldn't enter the journal as part of it.
func (n *Node) backlog() (b journal.Backlog) {
	b.Inodes, b.OnlyHere = n.unsent, n.unsent
	if n.client != nil {
		stranded := n.volume.Stranded() // first, as they go from there into the journal
		b = n.client.Journal().Backlog()
		b.Inodes, b.OnlyHere = b.Inodes+stranded, b.OnlyHere+stranded
	}
	return b
}

// Sync returns once this node has caught up, its journal is empty, and every
// replica that is online and has room has all that it should. If ctx ends first,
// it fails unless all of that is on another machine too; the note then says so.
func (n *Node) Sync(ctx context.Context, progress func(line string)) (note string, err error) {
	if n.Removed() {
		return "", errs.New(errs.Denied, "this machine is no longer a member, so the others take nothing from it")
	}
	if b := n.backlog(); b.Inodes > 0 && n.self().Role < member.Writer {
		return "", errs.New(errs.Denied, "changes to %s can't be sent, as this machine may no longer write: see `p2pfs status`", status.Files(b.Inodes))
	}
	defer job.Poll(progress, job.ProgressEvery, n.progress)()
	began := time.Now()
	skipped, err := n.commitAll(ctx)
	if err != nil {
		return "", err
	}
	if n.cfg.Ticket != nil {
		return "", n.syncAsGuest(ctx, skipped)
	}
	drained := n.drain(ctx, shortDrain)
	err = n.DHT.Sync(ctx)
	if err == nil && n.client != nil && !n.DHT.HoldsAll() {
		n.DHT.HurryWriters(ctx)
		err = n.client.Refresh(ctx)
	}
	// A long journal may never drain, so it doesn't keep this node from catching up.
	if drained != nil {
		if drained = n.drain(ctx, forever); drained == nil && err == nil {
			err = n.DHT.Sync(ctx)
		}
	}
	n.DHT.Presence().Announce(ctx)
	var pinned error
	if err == nil {
		if pinned = n.pins.CatchUp(ctx, began); errors.Is(pinned, errs.Busy) {
			err = pinned
		}
	}
	if n.volume != nil && n.volume.Stranded() > 0 && ctx.Err() == nil { // closed since the call began
		if _, err := n.commitAll(ctx); err != nil {
			return "", err
		}
	}
	b, health := n.backlog(), n.DHT.Health()
	if drained == nil && (n.volume == nil || n.volume.Stranded() == 0) {
		b = journal.Backlog{} // what is there now was written after the call
	}
	switch upgrade := status.Upgrade(health.Peers); {
	case errors.Is(ctx.Err(), context.Canceled):
		return "", ctx.Err()
	case b.OnlyHere > 0 && b.Refused != nil:
		return "", errs.New(errs.KindOf(b.Refused), "new data in %s exists nowhere else: %w; `p2pfs status` says how to get room back", status.Files(b.OnlyHere), b.Refused)
	case b.OnlyHere > 0:
		return "", errs.New(errs.Unreachable, "new data in %s exists nowhere else: keep this machine on, %s, and run sync again", status.Files(b.OnlyHere), status.Remedy(health))
	case len(skipped) > 0:
		return "", errs.New(errs.Unreachable, "what was written to %s isn't saved, as its lock can't be confirmed: bring most storing members online, or close it, and run sync again",
			n.describeSome(ctx, skipped))
	case err != nil && upgrade != "":
		return "", fmt.Errorf("not in sync yet: %w; %s", err, upgrade)
	case err != nil:
		return "", fmt.Errorf("not in sync yet: %w; run sync again, or with a longer --timeout", err)
	case pinned != nil:
		return "", pinned
	case b.Inodes > 0 && upgrade != "":
		return fmt.Sprintf("changes to %s are on another machine, but not yet on most of their replicas; %s", status.Files(b.Inodes), upgrade), nil
	case upgrade != "":
		return upgrade, nil
	case b.Inodes > 0:
		return fmt.Sprintf("changes to %s are on another machine, but not yet on most of their replicas", status.Files(b.Inodes)), nil
	case health.Paused:
		return "nothing waits to be sent, but this machine is paused and can't catch up: run `p2pfs resume`", nil
	case health.Copies == 1:
		return "the volume keeps only one copy of its data", nil
	}
	return "", nil
}

// syncAsGuest is the rest of Sync for a node that has no replicas to catch up, and whose changes count only on a majority.
func (n *Node) syncAsGuest(ctx context.Context, skipped []vfs.ID) error {
	degraded, err := n.client.SendAll(ctx)
	if err == nil && (degraded || len(skipped) > 0) {
		err = errs.New(errs.Unreachable, "too few replicas are online: %s, and run sync again", status.Remedy(n.DHT.Health()))
	}
	if err != nil {
		return fmt.Errorf("some of this guest's changes aren't stored, and are lost if it stops: %w", err)
	}
	return nil
}

// commitAll puts into the journal what is only in memory. It returns the files whose locks can't be confirmed.
func (n *Node) commitAll(ctx context.Context) (skipped []vfs.ID, err error) {
	if n.volume == nil {
		return nil, nil
	}
	if skipped, err = n.volume.CommitAll(ctx); err != nil {
		return nil, fmt.Errorf("can't save what has been written to open files: %w", err)
	}
	return skipped, nil
}

// drain empties the journal, and then lets readers do without this node.
func (n *Node) drain(ctx context.Context, limit time.Duration) error {
	if n.client == nil {
		return nil
	}
	limited, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	err := n.client.Drain(limited)
	if leases := n.client.Leases(); leases != nil && err == nil {
		leases.Share(ctx)
	}
	return err
}

// describeSome names the first of some files, and counts the others.
func (n *Node) describeSome(ctx context.Context, ids []vfs.ID) string {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), shortDrain)
	defer cancel()
	first := fmt.Sprintf("%q", n.volume.Describe(ctx, ids[0]))
	if len(ids) == 1 {
		return first
	}
	return fmt.Sprintf("%s (and %d more)", first, len(ids)-1)
}

func (n *Node) progress() string {
	if b := n.backlog(); b.Inodes > 0 {
		return fmt.Sprintf("waiting to send changes to %s", status.Files(b.Inodes))
	}
	return fmt.Sprintf("catching up: %d MiB stored here", n.DHT.Blocks().Stored()>>20)
}

// Pause takes the node offline until Resume, across restarts too.
func (n *Node) Pause(ctx context.Context) error {
	n.env.SendJournal(ctx, pauseLimit)
	n.endLeases(ctx)
	n.DHT.Presence().SignOff(ctx)
	return n.DHT.SetPaused(ctx, true)
}

// Resume brings the node back online, and returns once it has tried its peers.
func (n *Node) Resume() error { return n.DHT.SetPaused(context.Background(), false) }

// endLeases gives back all leases, so that the others needn't wait for them to run out.
func (n *Node) endLeases(ctx context.Context) {
	if n.client != nil && n.client.Leases() != nil {
		n.client.Leases().End(ctx)
	}
}
