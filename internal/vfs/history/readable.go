package history

import (
	"context"
	"errors"
	"slices"

	"p2pfs/dht/blockstore"
	"p2pfs/inode"
	"p2pfs/internal/vfs/call"
)

// loadReadable is load as if the unreadable versions for which skip is true weren't there: those that
// they replaced stand in for them. It returns the heads that it has merged, and nil if none is left.
func (a *archive) loadReadable(ctx context.Context, heads []blockstore.Head, skip func(error) bool) (*inode.Inode, []blockstore.Head, error) {
	var candidates []blockstore.Head
	for len(heads) > 0 {
		n, err := a.load(ctx, heads...)
		bad, ok := errors.AsType[*unreadableError](err)
		if !ok || !skip(err) {
			return n, heads, err
		}
		if candidates == nil {
			all, err := a.versions(ctx, bad.version.ID)
			if err != nil {
				return nil, nil, err
			}
			candidates = slices.Concat(heads, slices.DeleteFunc(all, func(o blockstore.Head) bool {
				return !slices.ContainsFunc(heads, func(head blockstore.Head) bool { return head.Replaces(o) })
			}))
		}
		candidates = slices.DeleteFunc(candidates, func(o blockstore.Head) bool { return o.Hash == bad.version.Hash })
		heads = latest(candidates)
	}
	return nil, nil, nil
}

// lastReadable is for an inode whose reading has failed with err. If that is because of an unreadable
// version, it returns the latest state that can be read, or nil. Otherwise it returns err.
func (a *archive) lastReadable(ctx context.Context, id ID, err error) (*inode.Inode, error) {
	return call.Step(ctx, func(ctx context.Context) (*inode.Inode, error) {
		known, _ := a.client.DHT().Local(ctx, id)
		if a.firstUnreadable(ctx, known) == nil {
			return nil, err
		}
		n, _, err := a.loadReadable(ctx, headsOf(known), a.passOver)
		return n, err
	})
}
