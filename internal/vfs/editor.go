package vfs

import (
	"context"
	"slices"
	"time"

	"p2pfs/block/pkb"
	"p2pfs/inode"
	"p2pfs/internal/member"
	"p2pfs/internal/vfs/group"
	"p2pfs/internal/vfs/openfile"
)

// editor is the steps that plans are made of. Each keeps an inode's links and its directory's entries in agreement.
type editor struct {
	now    func() time.Time
	roster *member.Roster
	files  *openfile.Table
}

// Naming is how an inode gets a name.
type Naming struct {
	Name string
	From *inode.Place // for a directory that comes from another parent
	Time int64        // when the name counts as given, if not now
	// Automatic is set if no user asked for the name. It then yields to a concurrent
	// delete of itself, which another node may have given too, or of the names in carried.
	Automatic bool
	carried   []inode.Place

	database   bool             // the file is about to have companions
	hardLink   bool             // the name shows no companions, as on a disk they are files of their own
	superseded group.Superseded // for a git reference
}

// Initialise gives a new inode its attributes.
func (ed editor) Initialise(e *edit, spec Spec) {
	now := Instant(ed.now())
	e.Rdev, e.Target = spec.Rdev, spec.Target
	e.Access = inode.Only(e.Stamp, inode.Access{Perm: spec.Mode & permMask, UID: spec.UID, GID: spec.GID})
	e.Times = inode.Only(e.Stamp, inode.Times{Atime: now, Mtime: now})
	if e.Type == TypeFile {
		e.Contents = inode.Only(e.Stamp, inode.Content{})
	}
}

// setEntries replaces what has a name in a directory, and updates the directory's time.
func (ed editor) setEntries(dir *edit, name string, entries inode.Facts[inode.Entry]) {
	dir.SetNamed(name, entries)
	times := dir.Times.Latest()
	times.Mtime = Instant(ed.now())
	dir.Times = inode.Only(dir.Stamp, times)
}

// Attach gives child a name in dir, beside any inode that has it already.
func (ed editor) Attach(ctx context.Context, dir, child *edit, how Naming) error {
	named, err := dir.Named(ctx, dir.IO, how.Name)
	if err != nil {
		return err
	}
	stamp := dir.Stamp
	if how.Time != 0 {
		stamp.Time = how.Time
	}
	entry := inode.Entry{ID: child.ID, Type: child.Type, Carried: how.Automatic, Database: how.database || !how.hardLink && ed.hasCompanions(child)}
	ed.setEntries(dir, how.Name, named.With(stamp, entry))
	link := inode.Link{Place: inode.Place{Parent: dir.ID, Name: how.Name}, Superseded: how.superseded}
	if how.Automatic {
		link.Carried = append([]inode.Place{link.Place}, how.carried...)
	}
	if child.IsDir() && how.From != nil {
		// Only a majority can tell whether another node has moved a directory the other way.
		link.From, child.Review = how.From, true
	}
	if child.Links = child.Links.With(child.Stamp, link); len(how.carried) == 0 {
		child.Tombstones = nil
	}
	return nil
}

// hasCompanions reports whether a version of a file has any, or its next one may.
func (ed editor) hasCompanions(file *edit) bool {
	return len(ed.files.State(file.ID).Companions) > 0 ||
		slices.ContainsFunc(file.Contents, func(c inode.Fact[inode.Content]) bool { return len(c.Value.Companions) > 0 })
}

// Detach takes a name from child. It fails with ErrAgain if child doesn't have it.
func (ed editor) Detach(ctx context.Context, dir, child *edit, name string) error {
	named, err := dir.Named(ctx, dir.IO, name)
	if err != nil {
		return err
	}
	others := named.Without(func(e inode.Fact[inode.Entry]) bool { return e.Value.ID == child.ID })
	if len(others) == len(named) {
		return ErrAgain
	}
	ed.setEntries(dir, name, others)
	child.Links = child.Links.Without(func(l inode.Fact[inode.Link]) bool {
		return l.Value.Place == inode.Place{Parent: dir.ID, Name: name} && dir.Vector.Covers(l.Dot)
	})
	return nil
}

// Move gives child another name in place of one. It returns the stages in the
// order that leaves child with a name at every moment.
func (ed editor) Move(ctx context.Context, from *edit, name string, to, child *edit, how Naming) ([]stage, error) {
	old := inode.Place{Parent: from.ID, Name: name}
	if how.Automatic {
		how.carried = []inode.Place{old}
		if i := slices.IndexFunc(child.Links, func(l inode.Fact[inode.Link]) bool { return l.Value.Place == old }); i >= 0 {
			how.carried = slices.Compact(append(how.carried, child.Links[i].Value.Carried...))
			how.superseded = child.Links[i].Value.Superseded
		}
	}
	child.NoteFormerName(child.Stamp, old, false, ed.roster.Settings().Retention)
	if err := ed.Detach(ctx, from, child, name); err != nil {
		return nil, err
	}
	if from != to {
		how.From = &old
	}
	return []stage{{child}, {to}, {from}}, ed.Attach(ctx, to, child, how)
}

// Remove takes a name from child, and leaves a tombstone that records what its content was then. Any other
// content is a concurrent edit, which outlives the delete. Even a name that isn't the last gets a
// tombstone, as another node may be removing the rest. For a directory that is merged, into is where it went.
func (ed editor) Remove(ctx context.Context, dir, child *edit, name string, into *ID) error {
	tombstone := inode.Tombstone{Place: inode.Place{Parent: dir.ID, Name: name}, Into: into}
	for _, c := range child.Contents {
		if c.SameValue(child.Contents[0]) {
			tombstone.Saw = append(tombstone.Saw, c.Dot)
		} else {
			tombstone.Losers = append(tombstone.Losers, c.Dot)
		}
	}
	child.Tombstones = inode.Only(child.Stamp, tombstone)
	child.NoteFormerName(child.Stamp, tombstone.Place, true, ed.roster.Settings().Retention)
	return ed.Detach(ctx, dir, child, name)
}

// flagDatabase gives a file its name again, as a database. No user asked for that, so it yields to a concurrent delete.
func (ed editor) flagDatabase(ctx context.Context, dir, file *edit, s Dentry) error {
	if err := ed.Detach(ctx, dir, file, s.Name); err != nil {
		return err
	}
	return ed.Attach(ctx, dir, file, Naming{Name: s.Name, Time: s.Entries[0].Time, Automatic: true, database: true})
}

// dropContent takes the content from a deleted file, which leaves it Withdrawn.
func dropContent(file *edit) {
	file.Contents = inode.Only(file.Stamp, inode.Content{})
	file.Tombstones = inode.Only(file.Stamp, inode.Tombstone{Place: file.Home(), Saw: []pkb.Dot{file.Stamp.Dot}})
}
