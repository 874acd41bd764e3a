// Package replica is the serving side of reads and writes: what one replica checks, stores and
// answers, and the leases that it grants. It verifies every block and decrypts none. It imports local, rpc and peers.
package replica

import (
	"slices"

	"p2pfs/block/chb"
	"p2pfs/block/pkb"
	"p2pfs/dht/blockstore"
	"p2pfs/dht/internal/rpc"
	"p2pfs/dht/lease"
	"p2pfs/internal/errs"
	"p2pfs/internal/member"
	"p2pfs/internal/net/transport"
	"p2pfs/internal/store"
	"p2pfs/internal/wire"
)

// The requests that a replica serves.
var (
	// Get reads one PKB.
	Get = rpc.Method[GetRequest, GetReply]{Op: rpc.OpGet, Placed: true, Foreground: true, Counted: true, Versions: rpc.Always[GetRequest]}
	// Many reads PKBs without disturbing a writer.
	Many = rpc.Method[ManyRequest, ManyReply]{Op: rpc.OpMany, Placed: true, Bulk: true, Counted: true, Versions: rpc.Always[ManyRequest]}
	// Put stores blocks durably.
	Put = rpc.Method[PutRequest, PutReply]{
		Op: rpc.OpPut, Placed: true, Foreground: true, Counted: true, Versions: func(r *PutRequest) bool { return r.Kind != blockstore.CHB },
	}
	// Reuse is a Put of CHBs by their IDs alone. Those that the replica lacks are refused.
	Reuse = rpc.Method[[]chb.ID, []PutResult]{Op: rpc.OpReuse, Placed: true, Bulk: true, Foreground: true, Counted: true}
	// Fetch reads whatever the member has at some keys, with no lease.
	Fetch = rpc.Method[FetchRequest, FetchReply]{Op: rpc.OpFetch, Bulk: true, Versions: func(r *FetchRequest) bool { return r.Kind != blockstore.CHB }}
	// History reads the heads of a PKB's versions, or one version.
	History = rpc.Method[HistoryRequest, HistoryReply]{
		Op: rpc.OpHistory, Placed: true, Bulk: true, Counted: true, Listing: true, Versions: rpc.Always[HistoryRequest],
	}
)

// GetRequest asks for a PKB's siblings.
type GetRequest struct {
	ID    pkb.ID     `cbor:"1,keyasint"`
	Known []pkb.Hash `cbor:"2,keyasint,omitempty"` // versions that needn't be sent
	// With Only, the replica answers only if what it has includes Floor.
	Only  bool       `cbor:"3,keyasint,omitempty"`
	Floor pkb.Vector `cbor:"4,keyasint,omitempty"`
	// With a Claim, the replica answers only once no other node's lease is in the way.
	Claim *lease.Claim `cbor:"5,keyasint,omitempty"`
}

// GetReply is the siblings that a replica has.
type GetReply struct {
	Same      []int        `cbor:"1,keyasint,omitempty"` // indexes of the Known versions that it has
	Versions  [][]byte     `cbor:"2,keyasint,omitempty"` // its other siblings
	Grant     *lease.Grant `cbor:"3,keyasint,omitempty"`
	Refilling bool         `cbor:"4,keyasint,omitempty"` // so the reply is no part of a majority
}

// MaxMany is the most items of a ManyRequest.
const MaxMany = 128

// ManyRequest asks for the tags or the siblings of several PKBs.
type ManyRequest struct {
	Items  []ManyItem `cbor:"1,keyasint"`
	Budget int        `cbor:"2,keyasint,omitempty"` // the versions end with the one that passes so many bytes
}

// ManyItem is one of those PKBs.
type ManyItem struct {
	ID    pkb.ID       `cbor:"1,keyasint"`
	Claim *lease.Claim `cbor:"2,keyasint,omitempty"` // only shared leases are recalled for it
	Send  bool         `cbor:"3,keyasint,omitempty"` // the versions, and not only their tag
	Known []pkb.Hash   `cbor:"4,keyasint,omitempty"`
}

// ManyReply has an answer for each item.
type ManyReply struct {
	Items []ManyAnswer `cbor:"1,keyasint"`
}

// ManyAnswer is what a replica has of one ManyItem.
type ManyAnswer struct {
	Tag  *blockstore.Tag `cbor:"1,keyasint,omitempty"` // nil if the answer is no part of a majority
	Get  GetReply        `cbor:"2,keyasint,omitzero"`
	Left bool            `cbor:"3,keyasint,omitempty"` // the budget was spent
}

// Keyed is a block's bytes, and where they belong.
type Keyed struct {
	_    struct{} `cbor:",toarray"`
	Key  blockstore.Key
	Data wire.Shared
}

// frameSize is enough for a message with these blocks. Growing its frame block by block would copy it several times.
func frameSize(blocks []Keyed) int {
	const fixed, perBlock = 64, 96
	size := fixed
	for _, b := range blocks {
		size += perBlock + len(b.Data)
	}
	return size
}

// PutRequest asks a replica to store blocks of one kind.
type PutRequest struct {
	Kind   blockstore.Kind `cbor:"1,keyasint"`
	Blocks []Keyed         `cbor:"2,keyasint"`
	// With the Run of its writer, the replica answers only once no other node caches a PKB without its new version.
	Run uint64 `cbor:"3,keyasint,omitempty"`
	// Claims is empty, or has for each block the claim of a new inode's lease, or nil.
	Claims []*lease.Claim `cbor:"4,keyasint,omitempty"`
	// Overdraft asks a full replica to use its overdraft.
	Overdraft bool `cbor:"6,keyasint,omitempty"`
	// Chunks are stored and synced first. Unless they all count towards a majority, the request fails.
	Chunks []Keyed `cbor:"7,keyasint,omitempty"`
	// Fences are, with a guest's versions, the tokens under which it has checked their links: see local.Fence.
	Fences []uint64 `cbor:"8,keyasint,omitempty"`

	// Shared, if set, returns the request's frame, which several replicas get alike.
	Shared func() []byte `cbor:"-"`
}

// Framed lets rpc send a shared frame.
func (r *PutRequest) Framed() []byte {
	if r.Shared == nil {
		return nil
	}
	return r.Shared()
}

// Buffer lets rpc make the frame in one piece.
func (r *PutRequest) Buffer() []byte { return make([]byte, 0, frameSize(r.Blocks)+frameSize(r.Chunks)) }

// PutReply has a result for each block.
type PutReply struct {
	Results []PutResult `cbor:"1,keyasint"`
	Room    *int64      `cbor:"2,keyasint,omitempty"` // afterwards
}

// PutResult is what a replica has done with one block.
type PutResult struct {
	Stored    bool         `cbor:"1,keyasint,omitempty"` // and synced
	Refusal   errs.Kind    `cbor:"2,keyasint,omitempty"`
	Siblings  bool         `cbor:"3,keyasint,omitempty"` // the replica has other versions of this PKB
	Grant     *lease.Grant `cbor:"4,keyasint,omitempty"`
	Refilling bool         `cbor:"5,keyasint,omitempty"` // so the copy is no part of a majority
	Unlisted  bool         `cbor:"-"`                    // the refusal is ErrUnlisted
}

// AllCount reports whether a replica has stored every block, as a part of its majority.
func AllCount(results []PutResult) bool {
	return !slices.ContainsFunc(results, func(r PutResult) bool { return !r.Stored || r.Refilling })
}

// FetchRequest asks for blocks of one kind.
type FetchRequest struct {
	Kind   blockstore.Kind  `cbor:"1,keyasint"`
	Keys   []blockstore.Key `cbor:"2,keyasint"`
	Repair bool             `cbor:"3,keyasint,omitempty"` // no reader is waiting
	// With Sharing, the caller will pass the one CHB on. The replica may name some of Near instead of sending it.
	Sharing bool   `cbor:"4,keyasint,omitempty"`
	Near    []byte `cbor:"5,keyasint,omitempty"` // the first bytes of their IDs
}

// FetchReply is the blocks that a member has, of the first few that were asked for.
type FetchReply struct {
	Answered int     `cbor:"1,keyasint"`           // how many of the keys were looked at
	Blocks   []Keyed `cbor:"2,keyasint"`           // one for each sibling of a PKB
	InUse    bool    `cbor:"3,keyasint,omitempty"` // files are being read or written there
	// These have fetched the CHB, or are fetching it: near the caller, and not known to be.
	Holders []member.ID `cbor:"4,keyasint,omitempty"`
	Others  []member.ID `cbor:"5,keyasint,omitempty"`

	lender store.Store // set if Blocks are as this store returned them
}

// Buffer lets rpc make the frame in the memory of an earlier reply.
func (r *FetchReply) Buffer() []byte { return transport.Replies.Get(frameSize(r.Blocks)) }

// Recycle gives the blocks' memory back to the store, once rpc has framed them.
func (r *FetchReply) Recycle() {
	if r.lender != nil {
		for _, b := range r.Blocks {
			r.lender.Recycle(b.Data)
		}
	}
}

// HistoryRequest asks for a page of the heads of a PKB's versions.
type HistoryRequest struct {
	ID    pkb.ID    `cbor:"1,keyasint"`
	After []byte    `cbor:"2,keyasint,omitempty"`
	Hash  *pkb.Hash `cbor:"3,keyasint,omitempty"` // asks for this version, and for no heads
	Known []byte    `cbor:"4,keyasint,omitempty"` // the Digest of a listing that the caller has; if that is still right, it gets no heads
}

// HistoryReply is that page, or that version.
type HistoryReply struct {
	Heads   []blockstore.Head `cbor:"1,keyasint,omitempty"`
	After   []byte            `cbor:"2,keyasint,omitempty"`
	Version []byte            `cbor:"3,keyasint,omitempty"`
	Digest  []byte            `cbor:"4,keyasint,omitempty"` // of which versions are kept, on the first page
	Damaged bool              `cbor:"5,keyasint,omitempty"` // one of those is left out
}

// HeadBytes is about what heads take in a message.
func HeadBytes(heads []blockstore.Head) (size int) {
	for _, h := range heads {
		size += 134 + 28*len(h.Vector) + 34*len(h.Links)
	}
	return size
}
