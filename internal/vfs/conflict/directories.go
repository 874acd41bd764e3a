package conflict

import (
	"cmp"
	"context"
	"slices"

	"p2pfs/inode"
	"p2pfs/inode/btree"
	"p2pfs/internal/vfs"
)

// mergeDirectory moves all the entries of one directory into another, or into what that has become part of.
func (r *resolver) mergeDirectory(ctx context.Context, from, to ID) error {
	return repeat(ctx, func(ctx context.Context) (bool, error) {
		n, err := r.Known(ctx, from)
		if err != nil {
			return false, err
		}
		if to, _, err = r.Read(ctx, want{ID: to, Lazy: true}); err != nil {
			return false, err
		}
		first, err := n.List(ctx, r.IO(), "", 1)
		if err != nil {
			return false, err
		} else if len(first) == 0 {
			return false, r.unlinkTwin(ctx, to, from)
		}
		name, entry := first[0].Name, first[0].Named[0]
		return true, r.commit(ctx, []want{{ID: from}, {ID: to}, vfs.WantOf(entry)}, func(_ *tx, e []*edit) ([]stage, error) {
			if _, moved := e[1].Redirect(); moved {
				return nil, vfs.ErrAgain
			}
			linkTwins(e[0], e[1])
			return r.Move(ctx, e[0], name, e[1], e[2], vfs.Naming{Name: name, Time: entry.Time, Automatic: true})
		})
	})
}

// deleteTwin takes the name from an emptied directory. The one that stays
// records it first, as another node may be adding entries to it.
func (r *resolver) deleteTwin(ctx context.Context, place inode.Place, emptied want, into ID) error {
	into, _, err := r.Read(ctx, want{ID: into, Lazy: true})
	if err != nil {
		return err
	}
	return r.commit(ctx, []want{{ID: place.Parent}, emptied, {ID: into}}, func(_ *tx, e []*edit) ([]stage, error) {
		parent, loser, winner := e[0], e[1], e[2]
		empty, err := loser.Empty(ctx, loser.IO)
		if _, moved := winner.Redirect(); err != nil || moved || !empty {
			return nil, cmp.Or(err, vfs.ErrAgain)
		}
		loser.Entries = btree.Map{}
		if err := r.Remove(ctx, parent, loser, place.Name, &into); err != nil {
			return nil, err
		}
		if loser.Deleted() {
			winner.NoteFormerTwin(winner.Stamp, inode.FormerTwin{ID: loser.ID, Vector: loser.Vector})
		}
		return []stage{{winner}, {parent}, {loser}}, nil
	})
}

// linkTwins has two directories that are being merged name each other,
// so that a node that reads only one learns of the other.
func linkTwins(a, b *edit) {
	for dir, other := range map[*edit]ID{a: b.ID, b: a.ID} {
		if !slices.ContainsFunc(dir.Twins, isTwin(other)) {
			dir.Twins = dir.Twins.With(dir.Stamp, other)
		}
	}
}

func isTwin(id ID) func(inode.Fact[ID]) bool {
	return func(t inode.Fact[ID]) bool { return t.Value == id }
}

// unlinkTwin notes in a directory that it has all the entries of another.
func (r *resolver) unlinkTwin(ctx context.Context, id, emptied ID) error {
	if dir, err := r.Known(ctx, id); err != nil || !slices.ContainsFunc(dir.Twins, isTwin(emptied)) {
		return err
	}
	return r.commit(ctx, []want{{ID: id}}, func(_ *tx, e []*edit) ([]stage, error) {
		e[0].Twins = e[0].Twins.Without(isTwin(emptied))
		return []stage{e}, nil
	})
}
