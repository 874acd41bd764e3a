package vfs

import (
	"context"
	"slices"

	"p2pfs/inode"
	"p2pfs/inode/btree"
	"p2pfs/internal/errs"
)

const (
	// MaxLinks is how many names one inode may have, as each is recorded in it.
	MaxLinks  = 1000
	maxTarget = 4095
)

// vacant is Find for a name that must be free.
func (t *Tree) vacant(ctx context.Context, dir ID, name string) (Dentry, error) {
	// A name that is taken needs no more than the lease that a lookup has got.
	s, err := t.Find(ctx, want{ID: dir}, name)
	if err == nil && s.Taken() {
		err = errs.Exist
	}
	return s, err
}

// create gives a free name to a new inode, which fill completes. It returns the name as it
// was before, with errs.Exist too. Without needsRoom, it may take from a full pool's reserve.
func (t *Tree) create(ctx context.Context, dir ID, name string, kind uint32, needsRoom bool, fill func(parent, child *edit)) (id ID, s Dentry, err error) {
	key, err := t.client.NewKey()
	if err != nil {
		return id, s, err
	}
	err = t.Change(ctx, func(ctx context.Context) (_ Pending, err error) {
		if s, err = t.vacant(ctx, dir, name); err == nil && needsRoom {
			err = t.client.Room(key.ID())
		}
		if err != nil {
			return Pending{}, err
		}
		return t.Transact(ctx, []want{{ID: s.Dir}}, func(tx *tx, e []*edit) ([]stage, error) {
			parent, child := e[0], tx.New(key, kind)
			if err := s.CheckUnchanged(ctx, parent); err != nil {
				return nil, err
			}
			fill(parent, child)
			return []stage{{child}, {parent}}, t.Attach(ctx, parent, child, Naming{Name: name})
		}, key.ID())
	})
	return key.ID(), s, err
}

// make is create for what a user asks for.
func (t *Tree) make(ctx context.Context, dir ID, name string, spec Spec) (ID, Dentry, error) {
	if spec.Mode&TypeMask == 0 {
		spec.Mode |= TypeFile
	}
	if len(spec.Target) > maxTarget {
		return ID{}, Dentry{}, errs.NameTooLong
	}
	return t.create(ctx, dir, name, spec.Mode&TypeMask, true, func(parent, child *edit) { t.initialiseIn(parent, child, name, spec) })
}

// initialiseIn is Initialise for what a user makes under a name in parent.
func (t *Tree) initialiseIn(parent, child *edit, name string, spec Spec) {
	if access := parent.Access.Latest(); access.Perm&setGID != 0 {
		if spec.GID = access.GID; child.IsDir() {
			spec.Mode |= setGID
		}
	}
	t.Initialise(child, spec)
	t.backups.tagSuccessor(child, inode.Place{Parent: parent.ID, Name: name})
}

// link gives a file another name.
func (t *Tree) link(ctx context.Context, id, dir ID, name string) error {
	return t.Change(ctx, func(ctx context.Context) (Pending, error) {
		s, err := t.vacant(ctx, dir, name)
		if err == nil {
			err = t.Prepare(ctx, want{ID: id}, true)
		}
		if err != nil {
			return Pending{}, err
		}
		return t.Transact(ctx, []want{{ID: s.Dir}, {ID: id}}, func(_ *tx, e []*edit) ([]stage, error) {
			parent, child := e[0], e[1]
			switch err := s.CheckUnchanged(ctx, parent); {
			case err != nil:
				return nil, err
			case child.IsDir():
				return nil, errs.NotPermitted
			case child.Deleted():
				return nil, errs.NotExist
			case len(child.Links) >= MaxLinks:
				return nil, errs.TooManyLinks
			}
			return []stage{{child}, {parent}}, t.Attach(ctx, parent, child, Naming{Name: name, hardLink: true})
		})
	})
}

// unlink removes a name, of a directory or of anything else. A file that
// loses its last name takes back the data that hasn't left the journal.
func (t *Tree) unlink(ctx context.Context, dir ID, name string, isDir bool) error {
	return t.Change(ctx, func(ctx context.Context) (Pending, error) {
		s, err := t.Find(ctx, want{ID: dir, Write: true}, name)
		if err != nil {
			return Pending{}, err
		} else if !s.Taken() {
			return Pending{}, errs.NotExist
		}
		if t.leased {
			t.prefetch.OnUnlink(ctx, s.place(), s.Child().ID)
		}
		if err := t.Prepare(ctx, s.Child(), false); err != nil {
			return Pending{}, err
		}
		if isDir && s.kind() == TypeDir {
			if err := t.checkTwinsEmpty(ctx, s.Child().ID); err != nil {
				return Pending{}, err
			}
		}
		var child *edit
		var endWithdrawal func(committed bool) error
		m, err := t.Transact(ctx, []want{{ID: s.Dir}, s.Child()}, func(_ *tx, e []*edit) ([]stage, error) {
			parent := e[0]
			child = e[1]
			err := s.CheckUnchanged(ctx, parent)
			if err == nil {
				err = t.delete(ctx, parent, child, name, isDir)
			}
			if err == nil && child.Deleted() && len(child.Contents) == 1 && t.files.Get(child.ID) == nil {
				if endWithdrawal = t.client.Journal().Withdraw(child.ID); endWithdrawal != nil {
					dropContent(child)
				}
			}
			return []stage{{parent}, {child}}, err
		})
		if err == nil {
			t.afterDelete(child)
		}
		if endWithdrawal != nil {
			if err := endWithdrawal(err == nil); err != nil {
				t.Log.Warn("can't drop a deleted file from the journal", "err", err) // it is sent after the next start
			}
		}
		return t.withoutRefused(m, s.Child().ID), err
	})
}

// withoutRefused keeps a change from waiting for an inode that it has taken a name from, if a full pool refuses that one's data.
func (t *Tree) withoutRefused(m Pending, id ID) Pending {
	if t.files.ReviewIfRefused(id) {
		m.ids = slices.DeleteFunc(m.ids, func(o ID) bool { return o == id })
	}
	return m
}

// delete is a user's removal of a name, which expects a directory or expects none.
func (ed editor) delete(ctx context.Context, dir, child *edit, name string, isDir bool) error {
	switch {
	case isDir && !child.IsDir():
		return errs.NotDir
	case child.IsDir() && !isDir:
		return errs.IsDir
	case isDir:
		empty, err := child.Empty(ctx, child.IO)
		if err != nil {
			return err
		}
		if !empty {
			return errs.NotEmpty
		}
		child.Entries = btree.Map{}
	}
	if err := ed.Remove(ctx, dir, child, name, nil); err != nil {
		return err
	}
	if f := ed.files.Get(child.ID); f != nil && child.Deleted() {
		f.SetUnlinked(child.Stamp.Dot)
	}
	return nil
}

// afterDelete follows a delete that is in the journal. One that has failed must cost no draft.
func (ed editor) afterDelete(child *edit) {
	if f := ed.files.Get(child.ID); f != nil && child.Deleted() {
		f.DeleteClosedDraft()
	}
}
