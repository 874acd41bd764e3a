package inode

import (
	"bytes"
	"cmp"
	"maps"
	"slices"

	"p2pfs/block/chb"
	"p2pfs/internal/wire"
)

// unknown is what a newer build put into an inode, and a rewrite must keep.
type unknown struct {
	fields map[int]field
	links  []chb.ID // those of the header that no known field accounts for
}

type field struct {
	time int64 // of the version that it was read from
	raw  wire.Raw
}

// merge keeps every link, and the latest value of each field.
func (u unknown) merge(o unknown) unknown {
	out := unknown{map[int]field{}, slices.Concat(u.links, o.links)}
	slices.SortFunc(out.links, func(a, b chb.ID) int { return bytes.Compare(a[:], b[:]) })
	out.links = slices.Compact(out.links)
	maps.Copy(out.fields, u.fields)
	for key, theirs := range o.fields {
		if mine, has := out.fields[key]; !has || cmp.Or(cmp.Compare(theirs.time, mine.time), bytes.Compare(theirs.raw, mine.raw)) > 0 {
			out.fields[key] = theirs
		}
	}
	return out
}

// subtract returns the links that aren't known.
func subtract(links, known []chb.ID) []chb.ID {
	if slices.Equal(links, known) {
		return nil
	}
	return slices.DeleteFunc(slices.Clone(links), func(id chb.ID) bool { return slices.Contains(known, id) })
}
