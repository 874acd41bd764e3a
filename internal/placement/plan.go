package placement

import (
	"slices"

	"p2pfs/internal/member"
)

// Facts is what the member that plans knows of the volume.
type Facts struct {
	K       int
	Members []member.Member
	// Usable reports whether a member is online, and hasn't stalled lately.
	Usable func(member.ID) bool
	// Stalled reports whether a member that copies should be given up.
	Stalled func(member.ID) bool
	// Copied returns the number of the last table that a member has copied all its ranges for.
	Copied func(member.ID) uint64
}

// Plan returns the table that should follow t, or nil if t should stay for now.
func (t *Table) Plan(f Facts) *Table {
	if t.Next == nil {
		// If the whole change needs a member that is off, joiners needn't wait for it.
		for _, want := range []*Layout{t.wanted(f, true), t.wanted(f, false)} {
			if len(want.Slots) == 0 || want.equal(t.Current) {
				continue
			}
			next := t.then(t.Current, want, false)
			if !slices.ContainsFunc(next.Copiers(), func(id member.ID) bool { return !f.Usable(id) }) {
				return next
			}
		}
		return nil
	}
	copiers := t.Copiers()
	switch {
	case !slices.ContainsFunc(copiers, func(id member.ID) bool { return f.Copied(id) < t.Number }):
		if t.Joint {
			return t.then(t.Next, nil, false)
		}
		return t.then(t.Current, t.Next, true)
	case slices.ContainsFunc(copiers, f.Stalled):
		// Every write so far has had a majority of Current, so going back loses nothing.
		return t.then(t.Current, nil, false)
	}
	return nil
}

// wanted returns Current with the usable joiners, and if all is set, with new sizes and settings too.
func (t *Table) wanted(f Facts, all bool) *Layout {
	k, slots := t.Current.K, slices.Clone(t.Current.Slots)
	if all {
		k = f.K
	}
	for _, m := range f.Members {
		placed := t.Current.Has(m.ID)
		if !m.Described || placed && !all || !placed && !f.Usable(m.ID) {
			continue
		}
		slots = slices.DeleteFunc(slots, func(s Slot) bool { return s.ID == m.ID })
		if m.StoreSize > 0 {
			slots = append(slots, NewSlot(m.ID, m.StoreSize))
		}
	}
	return newLayout(k, slots)
}
