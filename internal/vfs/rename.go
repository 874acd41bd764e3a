package vfs

import (
	"context"
	"slices"

	"p2pfs/inode"
	"p2pfs/internal/errs"
)

// renaming is one attempt at a rename.
type renaming struct {
	*Tree
	RenameFlags
	src, dst Dentry
}

// rename moves a name.
func (t *Tree) rename(ctx context.Context, from, to inode.Place, flags RenameFlags) error {
	return t.Change(ctx, func(ctx context.Context) (Pending, error) {
		src, err := t.Find(ctx, want{ID: from.Parent, Write: true}, from.Name)
		if err != nil {
			return Pending{}, err
		}
		dst, err := t.Find(ctx, want{ID: to.Parent, Write: true}, to.Name)
		switch {
		case err != nil:
			return Pending{}, err
		case !src.Taken() || flags.Exchange && !dst.Taken():
			return Pending{}, errs.NotExist
		case dst.Taken() && flags.NoReplace:
			return Pending{}, errs.Exist
		case dst.Taken() && dst.Child().ID == src.Child().ID:
			return Pending{}, nil
		}
		return renaming{t, flags, src, dst}.run(ctx)
	})
}

func (r renaming) run(ctx context.Context) (Pending, error) {
	wants := []want{{ID: r.src.Dir}, {ID: r.dst.Dir}, r.src.Child()}
	if r.dst.Taken() {
		wants = append(wants, r.dst.Child())
	}
	for i, w := range wants[2:] {
		if err := r.Prepare(ctx, w, i == 0 || r.Exchange); err != nil {
			return Pending{}, err
		}
	}
	if r.src.kind() == TypeDir && r.dst.kind() == TypeDir && !r.Exchange {
		if err := r.checkTwinsEmpty(ctx, r.dst.Child().ID); err != nil {
			return Pending{}, err
		}
	}
	superseded, err := r.superseded(ctx, r.src, r.dst)
	if err != nil {
		return Pending{}, err
	}
	unlock, err := r.preventCycle(ctx)
	if err != nil {
		return Pending{}, err
	}
	defer unlock()
	var other *edit
	m, err := r.Transact(ctx, wants, func(_ *tx, e []*edit) ([]stage, error) {
		if r.dst.Taken() {
			other = e[3]
		}
		return r.plan(ctx, e[0], e[1], e[2], other, Naming{Name: r.dst.Name, superseded: superseded})
	})
	if r.dst.Taken() && !r.Exchange {
		if err == nil {
			r.afterDelete(other)
		}
		m = r.withoutRefused(m, r.dst.Child().ID)
	}
	return m, err
}

// plan takes the old and the new directory, the inode that moves, and the one that has the new name or nil.
func (r renaming) plan(ctx context.Context, src, dst, child, other *edit, how Naming) ([]stage, error) {
	if err := r.src.CheckUnchanged(ctx, src); err != nil {
		return nil, err
	}
	if err := r.dst.CheckUnchanged(ctx, dst); err != nil {
		return nil, err
	}
	if other == src {
		return nil, errs.NotEmpty // it would look empty once child has left it
	}
	r.backups.keepTags(child, other, r.src.place(), r.dst.place(), r.Exchange)
	stages, err := r.Move(ctx, src, r.src.Name, dst, child, how)
	if err != nil || other == nil {
		return stages, err
	}
	if r.Exchange {
		_, err := r.Move(ctx, dst, r.dst.Name, src, other, Naming{Name: r.src.Name})
		return []stage{{child, other}, {src, dst}}, err
	}
	return append(stages, stage{other}), r.delete(ctx, dst, other, r.dst.Name, child.IsDir())
}

// preventCycle makes sure that no directory moves into itself, and that it stays so until unlock.
func (r renaming) preventCycle(ctx context.Context) (unlock func(), err error) {
	type move struct{ from, to Dentry }
	moves := []move{{r.src, r.dst}}
	if r.Exchange {
		moves = append(moves, move{r.dst, r.src})
	}
	moves = slices.DeleteFunc(moves, func(m move) bool { return m.from.Dir == m.to.Dir || m.from.kind() != TypeDir })
	if len(moves) == 0 {
		return func() {}, nil
	}
	local, err := r.moving.Lock(ctx, struct{}{})
	if err != nil {
		return nil, err
	}
	// No inode has this name. Its lease is the volume's right to move a directory.
	hold, err := r.hold(ctx, ID(r.Keys.First().Read.Derive("moving directories")))
	if unlock = func() { hold.Release(); local() }; err != nil {
		unlock()
		return nil, err
	}
	for _, m := range moves {
		above, _, err := r.Ancestors(m.to.Dir, func(id ID) (*inode.Inode, error) { return r.client.Read(ctx, r.mode, want{ID: id}) })
		if err == nil && slices.Contains(above, m.from.Child().ID) {
			err = errs.Invalid
		}
		if err != nil {
			unlock()
			return nil, err
		}
	}
	return unlock, nil
}
