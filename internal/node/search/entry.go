package search

import (
	"cmp"
	"encoding/binary"
	"slices"
	"strings"

	"lukechampine.com/blake3"

	"p2pfs/block/pkb"
	"p2pfs/dht/blockstore"
	"p2pfs/inode"
	"p2pfs/inode/tags"
	"p2pfs/internal/wire"
)

// entry is an inode. One that is deleted, or the volume's own, has no places.
type entry struct {
	ID     pkb.ID         `cbor:"1,keyasint"`
	Tag    blockstore.Tag `cbor:"2,keyasint"` // of the versions that it was made from
	Vector pkb.Vector     `cbor:"3,keyasint,omitempty"`
	// Stale is set if there may be later versions, or they couldn't be read. Each search tries again.
	Stale      bool          `cbor:"4,keyasint,omitempty"`
	Type       uint32        `cbor:"5,keyasint,omitempty"`
	Places     []inode.Place `cbor:"6,keyasint,omitempty"`
	Into       *pkb.ID       `cbor:"7,keyasint,omitempty"` // the directory that this one became part of
	Size       int64         `cbor:"8,keyasint,omitempty"`
	Modified   inode.Time    `cbor:"9,keyasint,omitzero"`
	Writer     writer        `cbor:"10,keyasint,omitzero"`
	Tags       []string      `cbor:"11,keyasint,omitempty"`
	Content    uint64        `cbor:"12,keyasint,omitempty"` // differs whenever a file's bytes do
	Entries    uint64        `cbor:"13,keyasint,omitempty"` // and these, whenever a directory's entries do, and the other attributes
	Attributes uint64        `cbor:"14,keyasint,omitempty"`

	name       string // of the first place, folded
	foldedTags []string
}

// writer is the start of a member's ID.
type writer [8]byte

func contentOf(n *inode.Inode) uint64 {
	if len(n.Contents) == 0 {
		return 0
	}
	return hashOf(wire.Encode(n.Contents[0].Stamp)) | 1
}

func hashOf(data []byte) uint64 {
	sum := blake3.Sum256(data)
	return binary.BigEndian.Uint64(sum[:])
}

// dir is where a directory is. Without a name, it has become part of Parent.
type dir = inode.Place

// page is the entries of one range, sorted by ID. It is never changed.
type page struct {
	r       int
	entries []entry
}

// pageInfo is what is always known of a page.
type pageInfo struct {
	page  *page // if it is in memory
	size  int
	stale int // entries
}

func (p *page) find(id pkb.ID) (at int, found bool) {
	return slices.BinarySearchFunc(p.entries, id, func(e entry, id pkb.ID) int { return e.ID.Compare(id) })
}

// prepare fills in what isn't stored, and returns about how much memory the page takes.
func (p *page) prepare() (size int) {
	const perEntry, perPlace, perTag, perDot = 256, 64, 48, 24
	var names strings.Builder // side by side, as most of a search is waiting for them to come from memory
	for i := range p.entries {
		if e := &p.entries[i]; len(e.Places) > 0 {
			e.name = tags.Fold(e.Places[0].Name)
			names.WriteString(e.name)
		}
	}
	rest := strings.Clone(names.String())
	for i := range p.entries {
		e := &p.entries[i]
		e.name, rest = rest[:len(e.name)], rest[len(e.name):]
		size += perEntry + perDot*len(e.Vector)
		for _, place := range e.Places {
			size += perPlace + 2*len(place.Name)
		}
		e.foldedTags = nil
		for _, tag := range e.Tags {
			size, e.foldedTags = size+perTag+2*len(tag), append(e.foldedTags, tags.Fold(tag))
		}
	}
	return size
}

type hit struct {
	*entry
	path     string
	score    float64
	distance int64 // in size, which breaks a tie
}

func (h hit) compare(o hit) int {
	if h.score != o.score || h.distance != o.distance {
		return cmp.Or(cmp.Compare(o.score, h.score), cmp.Compare(h.distance, o.distance))
	}
	return strings.Compare(h.path, o.path)
}

// topHits keeps the first hits, in memory for twice its limit.
type topHits struct {
	limit int
	after string
	hits  []hit
	more  bool
}

func (s *topHits) add(h hit) {
	if h.path <= s.after || s.more && h.compare(s.hits[s.limit-1]) > 0 {
		return
	}
	own := *h.entry // or each hit would keep a page in memory
	h.entry = &own
	if s.hits = append(s.hits, h); len(s.hits) > 2*s.limit {
		s.trim()
	}
}

func (s *topHits) trim() {
	slices.SortFunc(s.hits, hit.compare)
	// Two inodes have one path until a writer has resolved their conflict.
	s.hits = slices.CompactFunc(s.hits, func(a, b hit) bool { return a.path == b.path })
	if len(s.hits) > s.limit {
		s.hits, s.more = s.hits[:s.limit], true
	}
}
