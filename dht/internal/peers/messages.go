package peers

import (
	"time"

	"p2pfs/dht/internal/local"
	"p2pfs/dht/internal/rpc"
	"p2pfs/dht/placement"
	"p2pfs/internal/member"
)

var pingMethod = rpc.Method[pingRequest, Report]{Op: rpc.OpPing}

type pingRequest struct {
	// Greet asks the peer to try the caller before it replies, if it holds it to be down.
	Greet bool             `cbor:"1,keyasint,omitempty"`
	Run   uint64           `cbor:"2,keyasint,omitempty"`
	Yours local.Generation `cbor:"3,keyasint,omitzero"`  // the peer's disk, as the caller last knew it
	News  bool             `cbor:"4,keyasint,omitempty"` // asks the peer to ping the caller
	Count uint64           `cbor:"5,keyasint,omitempty"` // of the caller's generation
	Proof uint64           `cbor:"6,keyasint,omitempty"` // likewise
}

// Report is a member's reply to a ping.
type Report struct {
	Roster [8]byte `cbor:"1,keyasint"` // the start of its digest
	Table  uint64  `cbor:"2,keyasint"`
	Copied uint64  `cbor:"3,keyasint"` // the last table that it has copied its ranges for
	Stored int64   `cbor:"4,keyasint"`
	Room   int64   `cbor:"5,keyasint"`
	Twins  bool    `cbor:"6,keyasint,omitempty"` // two nodes are running as the caller
	// Mine is the peer's disk, unless the caller knew that. Yours is the caller's, if it greets in a new run.
	Mine  local.Generation `cbor:"7,keyasint,omitzero"`
	Yours local.Generation `cbor:"8,keyasint,omitzero"`
	// Refilling is set while its disk may lack what it has acknowledged.
	Refilling    bool             `cbor:"9,keyasint,omitempty"`
	Seat         Seat             `cbor:"10,keyasint"`
	NeedsYou     bool             `cbor:"11,keyasint,omitempty"` // the caller stores nothing, and yet is a voter in its log
	Silences     []Silence        `cbor:"12,keyasint,omitempty"`
	Repair       Repair           `cbor:"13,keyasint,omitzero"`
	PossibleLoss bool             `cbor:"14,keyasint,omitempty"`
	Notes        uint64           `cbor:"15,keyasint,omitempty"` // the digest of its notes on members
	Lagging      bool             `cbor:"16,keyasint,omitempty"` // it may lack blocks that members online have
	TableDigest  placement.Digest `cbor:"17,keyasint,omitzero"`
	Attested     bool             `cbor:"18,keyasint,omitempty"` // it has an admin's attestation of its table
	Fence        uint64           `cbor:"19,keyasint,omitempty"` // for a guest, the token of its local.Fence
}

// Seat is a member's part in agreeing on tables.
type Seat struct {
	_       struct{} `cbor:",toarray"`
	Voter   uint64   // its raft ID
	Quorate bool     // it is a voter, and most voters are with it
	Lagging bool     // its log lacks the current table, or all else too
}

// Silence is one watcher's account of a placed member that it can't reach.
type Silence struct {
	_  struct{} `cbor:",toarray"`
	ID member.ID
	// Watched counts only the time in which the watcher ran, and most members were with it.
	Watched time.Duration
	Ago     time.Duration // since it last heard the member, by its wall clock
	Limit   time.Duration // its RepairAfter
}

// Repair is what a member has still to copy.
type Repair struct {
	Bytes int64         `cbor:"1,keyasint,omitempty"`
	Time  time.Duration `cbor:"2,keyasint,omitempty"` // at its speed so far; 0 until that is known
}
