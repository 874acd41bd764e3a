package conflict

import (
	"cmp"
	"context"
	"slices"

	"p2pfs/inode"
	"p2pfs/internal/vfs"
	"p2pfs/internal/vfs/call"
)

// claimant is one of the inodes that were given one name at once.
type claimant struct {
	entry inode.Fact[inode.Entry]
	*inode.Inode
}

// resolveName leaves a name to one inode. Directories are merged into the oldest. Otherwise
// a directory keeps the name, or else the latest inode, and the others get conflict names.
func (r *resolver) resolveName(ctx context.Context, dir ID, name string) error {
	return repeat(ctx, func(limited context.Context) (bool, error) {
		claimants, err := r.claimants(limited, dir, name)
		if err != nil || len(claimants) < 2 {
			return false, err
		}
		winner := claimants[0]
		if !claimants[1].IsDir() {
			return true, r.displace(limited, dir, name, winner, claimants[1])
		}
		// The entries go first, so that whoever meets the clash meanwhile helps, and sees them all.
		loser, into := claimants[1].entry, winner.entry.Value.ID
		if err := r.mergeDirectory(ctx, loser.Value.ID, into); err != nil {
			return false, err
		}
		limited, cancel := call.Bounded(ctx)
		defer cancel()
		return true, r.deleteTwin(limited, inode.Place{Parent: dir, Name: name}, vfs.WantOf(loser), into)
	})
}

// claimants returns the distinct inodes that have a name, the winner first.
func (r *resolver) claimants(ctx context.Context, dir ID, name string) (claimants []claimant, err error) {
	n, err := r.Known(ctx, dir)
	if err != nil || !slices.Contains(n.Clashes, name) {
		return nil, err
	}
	named, err := n.Named(ctx, r.IO(), name)
	if err != nil {
		return nil, err
	}
	for _, e := range named {
		if slices.ContainsFunc(claimants, func(c claimant) bool { return c.entry.Value.ID == e.Value.ID }) {
			continue
		}
		child, err := r.Current(ctx, vfs.WantOf(e))
		if err != nil {
			return nil, err
		}
		claimants = append(claimants, claimant{e, child})
	}
	slices.SortStableFunc(claimants, func(a, b claimant) int {
		switch {
		case a.IsDir() && b.IsDir():
			return cmp.Or(cmp.Compare(a.Born, b.Born), a.entry.Value.ID.Compare(b.entry.Value.ID))
		case a.IsDir():
			return -1
		case b.IsDir():
			return 1
		}
		return 0
	})
	return claimants, nil
}

// displace gives the loser of a name a conflict name, or removes it if it equals the winner.
func (r *resolver) displace(ctx context.Context, dir ID, name string, winner, loser claimant) (err error) {
	same := winner.Type == loser.Type && winner.Target == loser.Target && winner.Rdev == loser.Rdev &&
		len(loser.Contents) <= 1 && r.Equal(ctx, winner.Contents.Latest(), loser.Contents.Latest())
	var logs databaseLogs
	if !same && len(winner.Contents) > 0 && len(loser.Contents) > 0 {
		if logs, err = r.logsOfLoser(ctx, inode.Place{Parent: dir, Name: name}, winner.Contents[0], loser.Contents[0]); err != nil {
			return err
		}
	}
	return r.commit(ctx, append([]want{{ID: dir}, vfs.WantOf(loser.entry), r.index()}, logs.wants...), func(t *tx, e []*edit) ([]stage, error) {
		parent, child := e[0], e[1]
		named, err := parent.Named(ctx, parent.IO, name)
		if err != nil || !named.Has(winner.entry) || !slices.EqualFunc(child.Contents, loser.Contents, inode.Fact[inode.Content].Same) {
			return nil, cmp.Or(err, vfs.ErrAgain)
		}
		if same {
			return []stage{{parent}, {child}}, r.Remove(ctx, parent, child, name, nil)
		}
		aside, err := r.conflictName(ctx, parent, name, child.ID, authorOf(child.Inode, loser.entry.Stamp))
		if err == nil {
			err = r.moveLogs(ctx, parent, name, aside, logs, e[3:])
		}
		if err != nil {
			return nil, err
		}
		stages, err := r.Move(ctx, parent, name, parent, child, vfs.Naming{Name: aside, Automatic: true})
		return slices.Concat([]stage{e[3:]}, stages, []stage{{r.addToIndex(t, e[2], child)}}), err
	})
}
