// Package rpc carries typed requests between members. It frames them, checks that both sides have the
// same table and membership, and is the one layer that repeats a request. It also has the ways to ask
// several members or for several pages. Of the DHT's parts it imports only local.
package rpc

import (
	"encoding/binary"
	"errors"
	"time"

	"p2pfs/block"
	"p2pfs/dht/internal/local"
	"p2pfs/dht/lease"
	"p2pfs/internal/errs"
	"p2pfs/internal/wire"
)

// Op numbers the requests. All can be repeated without harm.
type Op uint8

// The requests. Each is declared as a Method by the package that serves it.
const (
	OpPing Op = iota + 1
	OpGossip
	OpChain
	OpGet
	OpPut
	OpFetch
	OpFind
	OpCompare
	OpList
	OpOffer
	OpCatchUp
	OpVote
	OpRenew
	OpRecall
	OpSurvey
	OpHistory
	OpTouch
	OpClock
	OpRoots
	OpWatermark
	OpSweep
	OpVerify
	OpDamaged
	OpHave
	OpRepaired
	OpReuse
	OpMany
	OpStock
	OpBorrow
	OpNotes
	OpBarrier
	OpUses
	OpEndorse
	OpPull
	OpAwait
	opCount
)

// opLabels are the labels of metrics.
var opLabels = [opCount]string{
	OpPing: "ping", OpGossip: "gossip", OpChain: "chain", OpGet: "get", OpPut: "put", OpFetch: "fetch", OpFind: "find",
	OpCompare: "compare", OpList: "list", OpOffer: "offer", OpCatchUp: "catch_up", OpVote: "vote", OpRenew: "renew",
	OpRecall: "recall", OpSurvey: "survey", OpHistory: "history", OpTouch: "touch", OpClock: "clock", OpRoots: "mark",
	OpWatermark: "note_mark", OpSweep: "sweep", OpVerify: "verify", OpDamaged: "damaged", OpHave: "have", OpRepaired: "mended",
	OpReuse: "reuse", OpMany: "many", OpStock: "stock", OpBorrow: "borrow", OpNotes: "notes",
	OpUses: "uses", OpPull: "pull", OpAwait: "await",
}

// guestOps are the requests that a guest may make: those of reading and writing files. It has no part in
// placement, repair, presence or collections.
var guestOps = [opCount]bool{
	OpPing: true, OpGossip: true, OpChain: true, OpGet: true, OpMany: true, OpFetch: true, OpFind: true, OpRenew: true,
	OpPut: true, OpPull: true, OpReuse: true, OpTouch: true, OpSurvey: true, OpHistory: true, OpClock: true, OpBarrier: true, OpAwait: true,
}

// Limits on one message.
const (
	BatchBytes = 2 << 20 // a batch ends with the block that passes this
	BatchItems = 256
	ListItems  = 4096
)

// AwaitLimit is the longest that a replica holds back its reply to OpAwait.
const AwaitLimit = 10 * time.Second

// BatchFull reports whether a message of so many blocks and bytes should take no more.
func BatchFull(blocks, bytes int) bool { return blocks >= BatchItems || bytes >= BatchBytes }

// Method is one kind of request, with its types.
type Method[Request, Reply any] struct {
	Op Op
	// Placed is set if both sides must have the same table.
	Placed bool
	// Bulk is set if the reply may be large or slow.
	Bulk bool
	// Foreground is set if the request means that files are in use.
	Foreground bool
	// Counted is set if replies count towards a majority, or are taken for all that a replica should have.
	Counted bool
	// Listing is set on a Counted method whose reply has no way to say that it may be incomplete.
	Listing bool
	// Versions, if set, reports whether a request or its reply may have versions in it.
	// Both sides must then have the same membership.
	Versions func(*Request) bool
}

// Always is the Versions of a method that always carries them.
func Always[Request any](*Request) bool { return true }

func (m Method[Request, Reply]) carriesVersions(request *Request) bool {
	return m.Versions != nil && m.Versions(request)
}

// A request is a format byte, an op, the caller's table number and a CBOR body.
// A reply has a status in place of the op.
const frameHeader = 10

// withMembership is set in the op of a request that ends with its caller's membership digest. Without it that is zero.
const withMembership = 0x80

const (
	statusOK = iota
	statusFailed
	statusOtherTable
	statusOtherMembers
)

// ErrMalformed is for a reply that can't be an answer to its request.
var ErrMalformed = errs.New(errs.Corrupt, "malformed reply")

type failure struct {
	Kind errs.Kind `cbor:"1,keyasint"`
	Text string    `cbor:"2,keyasint"`
	// Sending is set for lease.ErrSending.
	Sending bool `cbor:"3,keyasint,omitempty"`
}

// A body that carries blocks may have these methods, to spare copies.
type (
	// preframed returns a frame that several requests share, or nil.
	preframed interface{ Framed() []byte }
	// buffered returns an empty buffer that is large enough for the frame.
	buffered interface{ Buffer() []byte }
	// recycling gives back the memory of a reply that has been framed.
	recycling interface{ Recycle() }
)

func frame(code byte, table uint64, body any) []byte {
	if b, ok := body.(preframed); ok && b.Framed() != nil {
		return b.Framed()
	}
	var buffer []byte
	if b, ok := body.(buffered); ok {
		buffer = b.Buffer()
	} else {
		buffer = make([]byte, 0, 64)
	}
	return wire.Append(binary.BigEndian.AppendUint64(append(buffer, block.BaseFormat, code), table), body)
}

func unframe(data []byte) (code byte, table uint64, body []byte, err error) {
	if len(data) < frameHeader || data[0] == 0 {
		return 0, 0, nil, errs.New(errs.Corrupt, "malformed message")
	}
	if data[0] > block.Format {
		return 0, 0, nil, errs.New(errs.NewerFormat, "message has format %d: upgrade p2pfs", data[0])
	}
	return data[1], binary.BigEndian.Uint64(data[2:]), data[frameHeader:], nil
}

// Frame returns the bytes of a request under a table.
func (m Method[Request, Reply]) Frame(table uint64, request *Request) []byte {
	return frame(byte(m.Op), table, request)
}

// frameReply returns the bytes of a handler's outcome.
func frameReply(table uint64, body any, err error) []byte {
	switch {
	case err == nil:
		return frame(statusOK, table, body)
	case err == local.ErrTableChanged: //nolint:errorlint // only the bare value asks the caller to trade tables
		return frame(statusOtherTable, table, nil)
	case errors.Is(err, local.ErrMembersChanged):
		return frame(statusOtherMembers, table, nil)
	}
	return frame(statusFailed, table, failure{errs.KindOf(err), err.Error(), errors.Is(err, lease.ErrSending)})
}

// Parse returns the reply in a peer's answer, or the error that it stands for.
func (Method[Request, Reply]) Parse(answer []byte) (*Reply, error) {
	status, _, body, err := unframe(answer)
	if err != nil {
		return nil, err
	}
	switch status {
	case statusOK:
		reply := new(Reply)
		return reply, wire.Decode(body, reply)
	case statusOtherTable:
		return nil, local.ErrTableChanged
	case statusOtherMembers:
		return nil, local.ErrMembersChanged
	}
	var f failure
	if err := wire.Decode(body, &f); err != nil {
		return nil, err
	}
	if f.Sending {
		return nil, lease.ErrSending
	}
	// A peer's word must not become "no such file".
	if f.Kind != errs.Denied && f.Kind != errs.NoSpace && f.Kind != errs.Busy {
		f.Kind = errs.IO
	}
	return nil, errs.New(f.Kind, "a peer refused: %.200q", f.Text)
}
