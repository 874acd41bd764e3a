package vfs

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"time"

	"p2pfs/inode"
	"p2pfs/internal/errs"
)

// Directories that were given one name at once are twins. The resolver moves their
// entries into the oldest, one at a time, which may be slow or stop on an error.
// Until it is done, each of them reads as the union of all.

// maxTwinDepth is how far above a directory twins are looked for. It also ends a loop of directories.
const maxTwinDepth = 256

type twin struct {
	id ID
	*inode.Inode
}

func (r inodes) knownTwin(ctx context.Context, id ID) (twin, error) {
	n, err := r.Known(ctx, id)
	return twin{id, n}, err
}

// twins returns a directory and its twins, the youngest first, or nil if nothing suggests that it has any.
// The directory may have been reached by another ID, which redirects to it.
func (r inodes) twins(ctx context.Context, dir twin, reachedBy ID, depth int) ([]twin, error) {
	ids, parents, err := r.namesakes(ctx, dir, depth)
	if err != nil {
		return nil, err
	}
	for _, t := range dir.Twins {
		ids = append(ids, t.Value)
	}
	if reachedBy != dir.id {
		if from, err := r.knownTwin(ctx, reachedBy); err != nil || from.Unresolved() {
			ids = append(ids, reachedBy)
		}
	}
	if len(ids) == 0 && !r.formerTwinsInDoubt(ctx, dir) {
		return nil, nil
	}
	// Each twin may know of others. All are then read again, as their order matters.
	for wants := withWants(nil, false, append(ids, dir.id)...); ; {
		all, err := r.readTwins(ctx, wants)
		if err != nil {
			return nil, err
		}
		// What suggested a twin may be out of date: it may have been renamed since.
		twins := slices.DeleteFunc(slices.Clone(all), func(t twin) bool {
			last := lastRedirect(all, t.id)
			sameName := !last.Deleted() && last.Home().Name == dir.Home().Name &&
				(last.Home().Parent == dir.Home().Parent || hasTwin(parents, last.Home().Parent))
			return !sameName && last.id != lastRedirect(all, dir.id).id
		})
		before := len(wants)
		if wants = r.withLinked(wants, all, twins); len(wants) == before {
			return twins, nil
		}
	}
}

// withWants adds the directories that aren't wanted yet.
func withWants(wants []want, mayLack bool, ids ...ID) []want {
	for _, id := range ids {
		if !slices.ContainsFunc(wants, func(w want) bool { return w.ID == id }) {
			wants = append(wants, want{ID: id, MayLack: mayLack})
		}
	}
	return wants
}

// withLinked adds the directories that any of all redirects to, and those that the twins among them record.
// Former twins, and what a deleted directory records, may have been collected.
func (r inodes) withLinked(wants []want, all, twins []twin) []want {
	for _, t := range all {
		if into, moved := t.Redirect(); moved {
			wants = withWants(wants, false, into)
		}
	}
	if r.client.Frozen() { // a view of the past can't tell what was collected from what is lost
		return wants
	}
	for _, t := range twins {
		for _, f := range t.Twins {
			wants = withWants(wants, t.Deleted(), f.Value)
		}
		for _, f := range t.FormerTwins {
			wants = withWants(wants, true, f.Value.ID)
		}
	}
	return wants
}

// lastRedirect returns where one of all leads to, as far as they tell.
func lastRedirect(all []twin, id ID) (last twin) {
	for range all {
		i := slices.IndexFunc(all, func(t twin) bool { return t.id == id })
		if i < 0 {
			break
		}
		last = all[i]
		id, _ = last.Redirect() // none has the zero ID
	}
	return last
}

func hasTwin(twins []twin, id ID) bool {
	return slices.ContainsFunc(twins, func(t twin) bool { return t.id == id })
}

// namesakes returns the other directories that have dir's name in its parent or in the
// parent's twins, and those twins. It goes by what this node has, so it costs no round trip.
func (r inodes) namesakes(ctx context.Context, dir twin, depth int) (ids []ID, parents []twin, err error) {
	home := dir.Home()
	if home.Name == "" || depth == 0 || dir.Deleted() {
		return nil, nil, nil
	}
	// No entry leaves a directory, or comes to it, before its own Twins say so. So it is whole without its ancestors.
	parent, err := r.knownTwin(ctx, home.Parent)
	if err != nil {
		return nil, nil, ctx.Err()
	}
	if parents, _ = r.twins(ctx, parent, parent.id, depth-1); parents == nil {
		if !slices.Contains(parent.Clashes, home.Name) {
			return nil, nil, nil
		}
		parents = []twin{parent}
	}
	for _, p := range parents {
		named, err := p.Named(ctx, r.IO(), home.Name)
		if err != nil {
			return nil, nil, err
		}
		for _, e := range named {
			if e.Value.Type == TypeDir && e.Value.ID != dir.id {
				ids = append(ids, e.Value.ID)
			}
		}
	}
	return ids, parents, nil
}

// readTwins reads directories anew, the youngest first. An entry reaches an older
// one before it leaves a younger one, so in this order none is missed.
func (r inodes) readTwins(ctx context.Context, wants []want) ([]twin, error) {
	all, byID := []twin{}, map[ID]want{}
	for _, w := range wants {
		n, err := r.Current(ctx, want{ID: w.ID, MayLack: w.MayLack, Lazy: true})
		if err != nil && (!w.MayLack || ctx.Err() != nil) {
			return nil, err
		} else if err == nil && n != nil {
			all, byID[w.ID] = append(all, twin{w.ID, n}), w
		}
	}
	slices.SortFunc(all, func(a, b twin) int { return cmp.Or(cmp.Compare(b.Born, a.Born), b.id.Compare(a.id)) })
	for i, t := range all {
		n, err := r.Current(ctx, byID[t.id])
		if err != nil && (!byID[t.id].MayLack || ctx.Err() != nil) {
			return nil, err
		} else if err == nil && n != nil {
			all[i].Inode = n
		}
		if unmerged(all[i].Inode) {
			_ = r.client.Unresolved().Add(t.id) // the writer that made the conflict has it on its list too
		}
	}
	return all, r.deleteFormerTwins(ctx, all)
}

// checkTwinsEmpty returns NotEmpty if a twin of a directory that is about to be removed has entries.
func (r inodes) checkTwinsEmpty(ctx context.Context, id ID) error {
	dir, err := r.knownTwin(ctx, id)
	if err != nil {
		return err
	}
	twins, err := r.twins(ctx, dir, id, maxTwinDepth)
	if err != nil {
		return err
	}
	first, err := r.listTwins(ctx, twins, "", 1)
	if len(first) > 0 {
		return errs.NotEmpty
	}
	return err
}

// displaces reports whether what an older twin has under a name is shown in place of what a younger one has.
func displaces(older, younger inode.Facts[inode.Entry]) bool {
	if len(older) == 0 || len(younger) == 0 {
		return len(older) > 0
	}
	if isDir := older.Latest().Type == TypeDir; isDir != (younger.Latest().Type == TypeDir) {
		return isDir
	}
	return older[0].Time >= younger[0].Time
}

// amongTwins returns where a name is in the union of its directory's twins.
func (r inodes) amongTwins(ctx context.Context, own Dentry, reachedBy ID) (Dentry, error) {
	twins, err := r.twins(ctx, twin{own.Dir, own.in}, reachedBy, maxTwinDepth)
	switch {
	case err != nil && !own.Taken():
		return Dentry{}, err
	case err == nil && twins == nil:
		return own, nil
	case err != nil: // the name is there, whatever else is
		own.valid = time.Time{}
		return own, nil
	}
	s, all := Dentry{Dir: own.Dir, Name: own.Name, in: own.in}, Dentry{}
	for _, t := range twins {
		named, err := t.Named(ctx, r.IO(), s.Name)
		if err != nil {
			return Dentry{}, err
		}
		if all.Entries = append(all.Entries, named...); displaces(named, s.Entries) {
			s.Dir, s.in, s.Entries = t.id, t.Inode, named
			_, s.unmerged = t.Redirect()
		}
	}
	s.split = all.merging()
	return s, nil
}

// listTwins is Inode.List for the union of twins.
func (r inodes) listTwins(ctx context.Context, twins []twin, after string, limit int) (page []inode.Listed, err error) {
	shown := map[string]inode.Facts[inode.Entry]{}
	for _, t := range twins {
		listed, err := t.List(ctx, r.IO(), after, limit)
		if err != nil {
			return nil, err
		}
		for _, it := range listed {
			if displaces(it.Named, shown[it.Name]) {
				shown[it.Name] = it.Named
			}
		}
	}
	for _, name := range slices.Sorted(maps.Keys(shown))[:min(len(shown), limit)] {
		page = append(page, inode.Listed{Name: name, Named: shown[name]})
	}
	return page, nil
}

// A twin loses its name once the resolver has found it empty. Entries that the resolver
// couldn't know of are moved later, and until then only the record of former twins leads to them.

// formerTwinsInDoubt reports whether a directory's former twins, or theirs,
// may have entries. It goes by what this node has, so it costs no round trip.
func (r inodes) formerTwinsInDoubt(ctx context.Context, dir twin) bool {
	if len(dir.FormerTwins) == 0 || r.client.Frozen() {
		return false
	}
	visited := []twin{dir}
	for i := 0; i < len(visited); i++ {
		for _, f := range visited[i].FormerTwins {
			id := f.Value.ID
			n, _ := r.client.Local(ctx, id) // one that can't be read is like one that isn't here
			// Until its deleted version is here, it may be in use, or have former twins that this node has used.
			if r.retained(f.Time) && (n == nil && r.client.Reachable(id) || n != nil && !n.Vector.Covers(f.Dot)) {
				return true
			} else if n == nil {
				continue
			}
			n, err := n.DeletedInto(ctx, r.IO(), visited[i].id, f)
			if err != nil || unmerged(n) {
				return true
			}
			if !hasTwin(visited, id) {
				visited = append(visited, twin{id, n})
			}
		}
	}
	return false
}

// unmerged reports whether a directory was deleted into another, and may still have entries.
func unmerged(n *inode.Inode) bool {
	_, moved := n.Redirect()
	return moved && n.Unresolved()
}

// deleteFormerTwins applies the deletes that some twins record of others, whose own versions may be older.
func (r inodes) deleteFormerTwins(ctx context.Context, all []twin) (err error) {
	for _, t := range all {
		for _, f := range t.FormerTwins {
			if i := slices.IndexFunc(all, func(o twin) bool { return o.id == f.Value.ID }); i >= 0 {
				if all[i].Inode, err = all[i].DeletedInto(ctx, r.IO(), t.id, f); err != nil {
					return err
				}
			}
		}
	}
	return nil
}
