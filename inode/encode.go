package inode

import (
	"context"
	"maps"
	"slices"

	"p2pfs/block/chb"
	"p2pfs/block/pkb"
	"p2pfs/internal/errs"
	"p2pfs/internal/wire"
)

const (
	knownFields = 12 // Inode's keys are 1 to this, and all are always written
	cborMap     = 0xa0

	// recentEntries is how many changes a directory keeps inline before it folds them into its tree.
	recentEntries = 32
)

// unknown is what a newer build put into an inode, and a rewrite must keep.
type unknown struct {
	fields map[int]wire.Raw
	links  []chb.ID
}

// Decode reads a version, given its decrypted body.
func Decode(header pkb.Header, body []byte) (*Inode, error) {
	n := &Inode{Vector: header.Vector, Time: header.Time}
	if err := wire.Decode(body, n); err != nil {
		return nil, err
	}
	if !n.Entries.WellFormed() || !slices.IsSorted(n.Clashes) ||
		slices.ContainsFunc(n.Contents, func(c Fact[Content]) bool { return !c.Value.wellFormed() }) {
		return nil, errs.New(errs.Corrupt, "malformed inode")
	}
	if body[0] == cborMap+knownFields {
		return n, nil
	}
	if err := wire.Decode(body, &n.unknown.fields); err != nil {
		return nil, err
	}
	maps.DeleteFunc(n.unknown.fields, func(key int, _ wire.Raw) bool { return key >= 1 && key <= knownFields })
	known := n.links()
	n.unknown.links = slices.DeleteFunc(slices.Clone(header.Links), func(id chb.ID) bool { return slices.Contains(known, id) })
	return n, nil
}

// Encode returns what to seal as n's next version. It may fold n's entries.
func (n *Inode) Encode(ctx context.Context, io IO) (pkb.Draft, error) {
	entries, err := n.Entries.Fold(ctx, io, recentEntries)
	if err != nil {
		return pkb.Draft{}, err
	}
	n.Entries = entries
	body := wire.Encode(n)
	if len(n.unknown.fields) > 0 {
		fields := maps.Clone(n.unknown.fields)
		if err := wire.Decode(body, &fields); err != nil {
			return pkb.Draft{}, err
		}
		body = wire.Encode(fields)
	}
	return pkb.Draft{Time: n.Time, Vector: n.Vector, Links: n.links(), Deleted: n.Deleted(), Body: body}, nil
}

func (n *Inode) links() []chb.ID {
	out := append(n.Entries.Links(), n.unknown.links...)
	for _, c := range n.Contents {
		out = append(out, c.Value.Extents.Links()...)
	}
	return out
}
