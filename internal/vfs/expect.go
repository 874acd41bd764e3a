package vfs

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"maps"
	"strings"

	"p2pfs/inode"
	"p2pfs/internal/errs"
	"p2pfs/internal/syncutil"
	"p2pfs/internal/wire"
)

// Revision identifies an inode and, for a file, its content. It is empty for a path that nothing has.
type Revision string

func revisionOf(id ID, n *inode.Inode) Revision {
	content, _ := ContentStamp(n)
	return DigestRevision(id, content.Dot)
}

// Revision is that of the inode and its content. A file with changes that aren't committed has one that no precondition meets.
func (a Attr) Revision() Revision {
	if a.Mode&TypeMask == TypeFile && a.Content == 0 {
		return DigestRevision(a.ID, a.dot, a.Ctime.UnixNano(), a.Size)
	}
	return DigestRevision(a.ID, a.dot)
}

// DigestRevision returns the revision that stands for some values.
func DigestRevision(parts ...any) Revision {
	sum := sha256.Sum256(wire.Encode(parts))
	return Revision(hex.EncodeToString(sum[:16]))
}

// ErrChanged refuses a change because a path is no longer what the user was shown.
var ErrChanged = errs.New(errs.Busy, "it has changed since it was shown")

// preconditions are the revisions that paths must still have. Each is dropped
// once a transaction has verified it, since that transaction may change the path.
type preconditions struct {
	queue syncutil.Locks[struct{}] // of the transactions
	paths map[string]Revision
	from  ID // the directory that they start at, if not the top
}

type preconditionsKey struct{}

// Expect returns a context in which an operation, such as a restore, fails with ErrChanged
// unless paths from the top of the volume have the given revisions. The comparison is part of the
// operation's first transaction, under the leases of the paths' inodes and directories.
func Expect(ctx context.Context, paths map[string]Revision) context.Context {
	return context.WithValue(ctx, preconditionsKey{}, &preconditions{paths: maps.Clone(paths)})
}

// ExpectIn is Expect for one name in a directory.
func ExpectIn(ctx context.Context, dir ID, name string, revision Revision) context.Context {
	return context.WithValue(ctx, preconditionsKey{}, &preconditions{paths: map[string]Revision{name: revision}, from: dir})
}

// revisionCheck is one precondition within a transaction.
type revisionCheck struct {
	Dentry
	path     string
	whole    bool // the dentry is the path's last name, not a directory that is missing on the way
	revision Revision
	first    int // index of the edit of the dentry's directory, which that of its inode follows
}

// checks reads the paths, and adds to a transaction's wants the inodes that their checks need.
func (p *preconditions) checks(ctx context.Context, t *Tree, wants []want) (checks []revisionCheck, _ []want, err error) {
	for at, revision := range p.paths {
		c := revisionCheck{path: at, revision: revision, first: len(wants)}
		dir, names := want{ID: cmp.Or(p.from, t.root)}, strings.Split(strings.Trim(at, "/"), "/")
		for i, name := range names {
			if c.Dentry, err = t.Find(ctx, dir, name); err != nil {
				return nil, nil, err
			} else if c.whole = i == len(names)-1; c.kind() != TypeDir {
				break
			}
			dir = c.Child()
		}
		checks, wants = append(checks, c), append(wants, want{ID: c.Dir})
		if c.whole && c.Taken() {
			wants = append(wants, c.Child())
		}
	}
	return checks, wants, nil
}

func (c revisionCheck) verify(ctx context.Context, e []*edit) error {
	if err := c.CheckUnchanged(ctx, e[c.first]); err != nil {
		return err
	}
	var now Revision
	if c.whole && c.Taken() {
		now = revisionOf(e[c.first+1].ID, e[c.first+1].Inode)
	}
	if now != c.revision {
		return ErrChanged
	}
	return nil
}
