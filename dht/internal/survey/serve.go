package survey

import (
	"bytes"
	"context"
	"time"

	"p2pfs/dht/blockstore"
	"p2pfs/dht/internal/local"
	"p2pfs/dht/internal/peers"
	"p2pfs/dht/internal/quorum"
	"p2pfs/dht/internal/replica"
	"p2pfs/dht/internal/rpc"
	"p2pfs/dht/placement"
	"p2pfs/internal/errs"
	"p2pfs/internal/member"
	"p2pfs/internal/store"
	"p2pfs/internal/wire"
)

// Clock reads a replica's stamp.
var Clock = rpc.Method[ClockRequest, ClockReply]{Op: rpc.OpClock}

// Moment is a replica's stamp, which orders only those of one run.
type Moment struct {
	Run   uint64 `cbor:"1,keyasint"`
	Stamp int64  `cbor:"2,keyasint"`
}

// ClockRequest asks for a stamp that is after all that the replica has received so far.
type ClockRequest struct {
	Watermarks bool `cbor:"1,keyasint,omitempty"` // send the members' watermarks too, and how much history it keeps
}

// ClockReply is that stamp.
type ClockReply struct {
	Now        Moment      `cbor:"1,keyasint"`
	Watermarks []Watermark `cbor:"2,keyasint,omitempty"`
	Dropped    int64       `cbor:"3,keyasint,omitempty"` // the stamp of when it last let go of a PKB in this run
	Refilling  bool        `cbor:"4,keyasint,omitempty"`
	// These are its member.History.
	Retention    time.Duration `cbor:"5,keyasint,omitempty"`
	PurgedBefore int64         `cbor:"6,keyasint,omitempty"`
}

// Watermark is a member's signed word that it builds on nothing that was replaced,
// and on no block that it wrote, before a time. Package retention makes and checks them.
type Watermark struct {
	Member member.ID `cbor:"1,keyasint"`
	Time   int64     `cbor:"2,keyasint"`
	Sig    []byte    `cbor:"3,keyasint"`
}

var listMethod = rpc.Method[listRequest, listReply]{Op: rpc.OpSurvey, Placed: true, Bulk: true, Counted: true, Listing: true}

type listRequest struct {
	Kind      blockstore.Kind  `cbor:"1,keyasint"`
	Ranges    local.RangeSet   `cbor:"2,keyasint"`
	After     []byte           `cbor:"3,keyasint,omitempty"`
	Since     Moment           `cbor:"4,keyasint,omitzero"`
	Deleted   bool             `cbor:"5,keyasint,omitempty"`
	Linked    bool             `cbor:"6,keyasint,omitempty"`
	Bare      bool             `cbor:"7,keyasint,omitempty"`
	Keep      bool             `cbor:"8,keyasint,omitempty"`
	KeepLists bool             `cbor:"9,keyasint,omitempty"`
	Origins   bool             `cbor:"10,keyasint,omitempty"`
	Keys      []blockstore.Key `cbor:"11,keyasint,omitempty"`
}

type listReply struct {
	Items []listed `cbor:"1,keyasint,omitempty"`
	After []byte   `cbor:"2,keyasint,omitempty"` // where to go on, unless this is the end
}

type listed struct {
	Key    blockstore.Key    `cbor:"1,keyasint"`
	Tag    blockstore.Tag    `cbor:"2,keyasint"`
	Size   int64             `cbor:"3,keyasint"`
	Stamp  int64             `cbor:"4,keyasint"`
	Linked bool              `cbor:"5,keyasint,omitempty"`
	Heads  []blockstore.Head `cbor:"6,keyasint,omitempty"`

	Origins []blockstore.Origin `cbor:"7,keyasint,omitempty"`
	Deleted bool                `cbor:"8,keyasint,omitempty"`
}

// Surveyor is safe for concurrent use.
type Surveyor struct {
	base    peers.Base
	locator quorum.Locator
}

// New returns a surveyor that asks those whom locator names.
func New(base peers.Base, locator quorum.Locator) *Surveyor { return &Surveyor{base, locator} }

// Routes returns the handlers of surveys and of Clock.
func (v *Surveyor) Routes() []rpc.Route {
	return []rpc.Route{listMethod.Route(v.serveList), Clock.Route(v.serveClock)}
}

func (v *Surveyor) serveClock(_ context.Context, _ rpc.Caller, request *ClockRequest) (*ClockReply, error) {
	reply := &ClockReply{Now: Moment{v.base.Env.Run, v.base.Env.Blocks.Cut()}}
	reply.Dropped, reply.Refilling = v.base.Env.Blocks.Dropped(), v.base.Disk.Refilling()
	if !request.Watermarks {
		return reply, nil
	}
	history := v.base.Env.Roster.History(v.base.Env.Now())
	reply.Retention, reply.PurgedBefore = history.Retention, history.PurgedBefore
	return reply, store.Watermarks.Each(v.base.Env.Store, func(_, value []byte) error {
		var w Watermark
		if wire.Decode(value, &w) == nil { // without it, its member only holds more space
			reply.Watermarks = append(reply.Watermarks, w)
		}
		return nil
	})
}

// pager returns a function that gives the next page of the items that may be wanted. It goes through all only if it must.
func (r *listRequest) pager(blocks *blockstore.Store, since int64) func(after []byte) ([]blockstore.Item, error) {
	keys, known := r.Keys[:min(len(r.Keys), rpc.ListItems)], len(r.Keys) > 0
	if !known {
		keys, known = blocks.ChangedSince(since)
	}
	if r.Kind != blockstore.PKB || !known {
		return func(after []byte) ([]blockstore.Item, error) {
			return r.Ranges.Items(blocks, r.Kind, after, rpc.ListItems)
		}
	}
	return func(after []byte) (items []blockstore.Item, _ error) {
		for _, key := range keys {
			if len(items) == rpc.ListItems || bytes.Compare(key[:], after) <= 0 || !r.Ranges.Has(placement.RangeOf(key)) {
				continue
			}
			if it, held, err := blocks.Held(blockstore.PKB, key); err != nil {
				return nil, err
			} else if held {
				items = append(items, it)
			}
		}
		return items, nil
	}
}

func (v *Surveyor) serveList(_ context.Context, from rpc.Caller, request *listRequest) (*listReply, error) {
	blocks := v.base.Env.Blocks
	if request.Keep && from.Role >= member.Writer {
		blocks.KeepHistory()
	}
	reply, since := new(listReply), request.Since.Stamp
	if request.Since.Run != v.base.Env.Run {
		since = 0
	}
	if request.Kind == blockstore.PKB && blocks.Unchanged(since) {
		return reply, nil
	}
	// Few of a page are wanted if only changes are, and each reply costs a round trip.
	const maxPages = 32
	size, after, page := 0, request.After, request.pager(blocks, since)
	for range maxPages {
		items, err := page(after)
		if err != nil {
			return nil, err
		}
		for _, it := range items {
			if since != 0 && it.Stamp <= since || request.Kind == blockstore.PKB && request.Deleted && since == 0 && !it.Deleted ||
				request.Kind == blockstore.CHB && (request.Linked && !it.Linked || request.KeepLists && !it.KeepList) {
				continue
			}
			out := listed{Key: it.Key, Tag: it.Tag, Size: it.Size, Stamp: it.Stamp, Linked: it.Linked, Deleted: request.Deleted && it.Deleted}
			if request.Kind != blockstore.CHB && !request.Bare {
				if out.Heads, err = blocks.Heads(request.Kind, it.Key); err != nil && errs.KindOf(err) != errs.Corrupt {
					return nil, err
				}
			}
			if request.Kind != blockstore.CHB && request.Origins {
				if out.Origins, err = blocks.Origins(request.Kind, it.Key); err != nil && errs.KindOf(err) != errs.Corrupt {
					return nil, err
				}
				for _, o := range out.Origins {
					size += replica.HeadBytes([]blockstore.Head{o.Head})
				}
			}
			if reply.Items, size = append(reply.Items, out), size+replica.HeadBytes(out.Heads); size >= rpc.BatchBytes || len(reply.Items) == rpc.ListItems {
				reply.After = out.Key[:]
				return reply, nil
			}
		}
		if len(items) < rpc.ListItems {
			return reply, nil
		}
		after = items[rpc.ListItems-1].Key[:]
	}
	reply.After = after
	return reply, nil
}
