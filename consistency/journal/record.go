// Package journal is a node's durable list of changes that a majority of their
// replicas doesn't have yet. It sends them in the order that docs/format.md
// asks for, and again whenever more replicas can be reached: it is the one layer
// that retries a write. It imports dht and what is below it.
//
// The schedule decides what is sent when, and does no I/O. The Journal drives
// it: it stores the entries, sends the batches that the schedule returns, and
// reports their outcomes back.
package journal

import (
	"encoding/binary"

	"p2pfs/block/chb"
	"p2pfs/block/pkb"
	"p2pfs/dht"
	"p2pfs/dht/blockstore"
	"p2pfs/internal/store"
	"p2pfs/internal/wire"
)

// entryBytes is about the most that one entry's CHBs hold.
const entryBytes = 512 << 10

// record is an entry as it is stored: either a version or some CHBs of an inode.
type record struct {
	ID      pkb.ID           `cbor:"1,keyasint"`
	Version []byte           `cbor:"2,keyasint,omitempty"`
	Blocks  []blockstore.Ref `cbor:"3,keyasint,omitempty"`
	After   []uint64         `cbor:"4,keyasint,omitempty"` // entries of other inodes that go first
	Review  bool             `cbor:"5,keyasint,omitempty"`
	Vital   bool             `cbor:"6,keyasint,omitempty"` // the blocks are a directory's, and are stored in a full pool too
	Follows uint64           `cbor:"7,keyasint,omitempty"` // the one in After whose blocks the version links
	Adopts  *pkb.ID          `cbor:"8,keyasint,omitempty"` // see Change

	// These are set only on a record of this run.
	first bool // see Change
	data  []chb.Block
}

func key(seq uint64) []byte { return store.Journal.Key(binary.BigEndian.AppendUint64(nil, seq)) }

// decode reads a stored record, and its version if it isn't one of blocks.
func decode(value []byte) (r record, v *pkb.Version, err error) {
	if err = wire.Decode(value, &r); err == nil && len(r.Blocks) == 0 {
		v, err = pkb.Parse(r.Version)
	}
	return r, v, err
}

func (r record) size() int {
	size := len(r.Version)
	for _, b := range r.Blocks {
		size += int(b.Size)
	}
	return size
}

// blockRecords splits an inode's blocks into records, with each block once.
func blockRecords(id pkb.ID, blocks []chb.Block, vital bool) (records []record) {
	seen, size := map[chb.ID]bool{}, entryBytes
	for _, block := range blocks {
		if seen[block.ID] {
			continue
		}
		if size >= entryBytes || dht.BatchFull(len(records[len(records)-1].data), 0) {
			records, size = append(records, record{ID: id, Vital: vital}), 0
		}
		r := &records[len(records)-1]
		links, _ := chb.Links(block.Data) // it was sealed here
		r.Blocks = append(r.Blocks, blockstore.Ref{ID: block.ID, Size: int64(len(block.Data)), Linked: len(links) > 0})
		r.data, seen[block.ID], size = append(r.data, block), true, size+len(block.Data)
	}
	return records
}

// Change is a new version of an inode.
type Change struct {
	Version *pkb.Version
	// Review asks for the Reviewer even if the version meets no sibling.
	Review bool
	// First is set if the version gives a file its first content. See Withdraw.
	First bool
	// Follows, if set, is an inode whose CHBs the version links. Its entries so far go first.
	Follows *pkb.ID
	// Adopts, if set, is a draft whose CHBs the version links. They become its inode's entries.
	Adopts *pkb.ID
}
