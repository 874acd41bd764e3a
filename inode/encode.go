package inode

import (
	"context"
	"slices"

	"p2pfs/block/chb"
	"p2pfs/block/pkb"
	"p2pfs/internal/errs"
	"p2pfs/internal/wire"
)

const (
	knownFields     = 17 // Inode's keys are 1 to this
	fixedFields     = 12 // the first, which are always written
	companionFormat = 2
	cborMap         = 0xa0

	// recentEntries is how many changes a directory keeps inline before it folds them into its tree.
	recentEntries = 32
)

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
	// Replicas go by the header. A file that it calls deleted, or whose blocks it leaves out, would look whole until it is collected.
	known := n.links()
	if header.Deleted != n.Deleted() || len(subtract(known, header.Links)) > 0 {
		return nil, errs.New(errs.Corrupt, "an inode's header disagrees with its body")
	}
	// Even an inode with no unknown field may have a fact with one, which links blocks.
	n.unknown.links = subtract(header.Links, known)
	if body[0] == cborMap+n.fieldCount() {
		return n, nil
	}
	var fields map[int]wire.Raw
	if err := wire.Decode(body, &fields); err != nil {
		return nil, err
	}
	n.unknown.fields = map[int]field{}
	for key, raw := range fields {
		if key < 1 || key > knownFields {
			n.unknown.fields[key] = field{header.Time, raw}
		}
	}
	return n, nil
}

// DecodeContent reads a content that is stored by itself.
func DecodeContent(plain []byte) (c Content, err error) {
	if err = wire.Decode(plain, &c); err == nil && !c.wellFormed() {
		err = errs.New(errs.Corrupt, "malformed content")
	}
	return c, err
}

// fieldCount returns how many known keys n is stored with.
func (n *Inode) fieldCount() byte {
	count := byte(fixedFields)
	for _, written := range []bool{len(n.FormerNames) > 0, len(n.Twins) > 0, n.Databases, len(n.Snapshots) > 0, len(n.FormerTwins) > 0} {
		if written {
			count++
		}
	}
	return count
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
		fields := map[int]wire.Raw{}
		for key, f := range n.unknown.fields {
			fields[key] = f.raw
		}
		if err := wire.Decode(body, &fields); err != nil {
			return pkb.Draft{}, err
		}
		body = wire.Encode(fields)
	}
	return pkb.Draft{Format: n.format(), Time: n.Time, Vector: n.Vector, Links: n.links(), Deleted: n.Deleted(), Body: body}, nil
}

// format returns the format that a reader needs. One that knew no companions would open a database without its log.
func (n *Inode) format() uint64 {
	if slices.ContainsFunc(n.Contents, func(c Fact[Content]) bool { return len(c.Value.Companions) > 0 }) {
		return companionFormat
	}
	return 0
}

func (n *Inode) links() []chb.ID {
	out := append(n.Entries.Links(), n.unknown.links...)
	for _, c := range n.Contents {
		out = append(out, c.Value.Links()...)
	}
	for _, s := range n.Snapshots {
		if !s.Value.Deleted {
			out = append(out, s.Value.Root)
		}
	}
	return out
}
