package vfs

import (
	"context"
	"slices"
	"strings"
	"time"

	"p2pfs/inode"
	"p2pfs/internal/errs"
)

// CheckName says why no entry can have a name.
func CheckName(name string) error {
	switch {
	case len(name) > inode.MaxName:
		return errs.NameTooLong
	case name == "" || name == "." || name == ".." || strings.ContainsAny(name, "/\x00"):
		return errs.Invalid
	}
	return nil
}

// Dentry is a name in a directory, and the entries that it had when it was read.
type Dentry struct {
	Dir     ID
	Name    string
	Entries inode.Facts[inode.Entry] // the latest first

	valid time.Time    // until when a mount may cache them
	in    *inode.Inode // Dir, as it was read
	split bool         // twins of Dir have several directories of this name
	// unmerged is set if Dir has been deleted into its twin, and the entries have yet to follow.
	unmerged bool
}

// Taken reports whether anything has the name.
func (s Dentry) Taken() bool { return len(s.Entries) > 0 }

// Child asks for the inode that has the name.
func (s Dentry) Child() want { return WantOf(s.Entries[0]) }

// kind returns the type of that inode, or 0 if there is none.
func (s Dentry) kind() uint32 { return s.Entries.Latest().Type }

func (s Dentry) place() inode.Place { return inode.Place{Parent: s.Dir, Name: s.Name} }

// merging reports whether the name stands for several directories.
func (s Dentry) merging() bool {
	isDir := func(e inode.Fact[inode.Entry]) bool { return e.Value.Type == TypeDir }
	first := slices.IndexFunc(s.Entries, isDir)
	return slices.ContainsFunc(s.Entries, func(e inode.Fact[inode.Entry]) bool { return isDir(e) && e.Value.ID != s.Entries[first].Value.ID })
}

// CheckUnchanged returns ErrAgain unless the name is as it was, and NotExist if its directory has been removed.
func (s Dentry) CheckUnchanged(ctx context.Context, dir *edit) error {
	named, err := dir.Named(ctx, dir.IO, s.Name)
	_, moved := dir.Redirect()
	switch {
	case err != nil:
		return err
	case s.unmerged && !slices.ContainsFunc(s.Entries, func(e inode.Fact[inode.Entry]) bool { return !named.Has(e) }):
		return nil
	case moved || !slices.EqualFunc(named, s.Entries, inode.Fact[inode.Entry].Same):
		return ErrAgain
	case dir.Deleted() && !dir.Unresolved():
		return errs.NotExist
	}
	return nil
}

// flaggedDatabase reports whether the file that has some entries may have companions.
func flaggedDatabase(entries inode.Facts[inode.Entry]) bool {
	return slices.ContainsFunc(entries, func(e inode.Fact[inode.Entry]) bool { return e.Value.Database })
}
