// Package survey lists what the replicas hold, range by range: all of it, or what has changed
// since an earlier listing. It takes no leases. It imports local, rpc, peers, replica and quorum.
package survey

import (
	"bytes"
	"context"
	"maps"
	"slices"

	"golang.org/x/sync/errgroup"

	"p2pfs/dht/blockstore"
	"p2pfs/dht/internal/local"
	"p2pfs/dht/internal/rpc"
	"p2pfs/dht/placement"
	"p2pfs/internal/member"
)

// maxRangePages is the most pages that a replica may list of one kind in one range, which is up to a million blocks.
const maxRangePages = 256

// Scope is what a survey lists.
type Scope struct {
	Kinds     []blockstore.Kind
	Deleted   bool // only PKBs that have a deleted sibling, unless a replica lists only what is new
	Linked    bool // only CHBs that have links
	KeepLists bool // only CHBs that are keep lists
	Bare      bool // without heads
	Keep      bool // a snapshot will name what is listed
	Origins   bool // with who signed each version, and when it arrived
	// Keys, if there are any, are the only PKBs to list. They are sorted, and at most rpc.ListItems.
	Keys []blockstore.Key
}

// Basis is what a survey rests on.
type Basis struct {
	// Table must stay the current one, or the survey fails.
	Table *placement.Table
	// Since has each replica list only what it has received after a moment.
	Since map[member.ID]Moment

	skip func(member.ID) bool // those that count as not answering, if set
}

// Copy is one replica's account of a block.
type Copy struct {
	Holder  member.ID
	Tag     blockstore.Tag
	Stamp   int64             // when it was last received or replaced, by the holder's clock
	Heads   []blockstore.Head // of kinds PKB and Past; none if the holder can't read its copy
	Linked  bool              // a CHB with links
	Deleted bool              // a PKB that has a deleted sibling

	Origins []blockstore.Origin // if the scope asks for them
}

// Holding is the copies of one block.
type Holding struct {
	Key    blockstore.Key
	Size   int64
	Copies []Copy
}

// RangeListing is what the replicas of one range hold.
type RangeListing struct {
	Range              placement.Range
	Replicas, Answered []member.ID
	Majority           bool
	Held               [len(blockstore.Kinds)][]Holding // by kind, and sorted by key
}

// Whole reports whether every replica has answered.
func (s *RangeListing) Whole() bool { return len(s.Answered) == len(s.Replicas) }

// Survey lists what the replicas hold, range by range, with a page for each in
// memory. A version that is replaced meanwhile is listed as one kind or both.
// In a routed volume it asks every storing member, and only all are a majority.
func (v *Surveyor) Survey(ctx context.Context, scope Scope, visit func(*RangeListing) error) error {
	return v.SurveyOn(ctx, Basis{Table: v.base.View.Table()}, scope, visit)
}

// SurveyOn is Survey on a given basis.
func (v *Surveyor) SurveyOn(ctx context.Context, basis Basis, scope Scope, visit func(*RangeListing) error) error {
	kinds, listers, streams := slices.Sorted(slices.Values(scope.Kinds)), v.locator.Listers(basis.Table), map[member.ID]*stream{}
	for r := range placement.Range(placement.Ranges) {
		ids, _ := listers(r)
		for _, id := range ids {
			if streams[id] == nil {
				request := listRequest{Since: basis.Since[id], Deleted: scope.Deleted, Linked: scope.Linked, Bare: scope.Bare, Keep: scope.Keep, KeepLists: scope.KeepLists}
				streams[id] = &stream{from: id, kinds: kinds, request: request, failed: basis.skip != nil && basis.skip(id)}
			}
			streams[id].request.Ranges.Add(r)
			streams[id].request.Origins, streams[id].request.Keys = scope.Origins, scope.Keys
		}
	}
	for r := range placement.Range(placement.Ranges) {
		ids, enough := listers(r)
		var filling errgroup.Group
		for _, id := range ids {
			if !streams[id].has(r) {
				filling.Go(func() error { return streams[id].fill(ctx, v.base.Net, basis.Table, r) })
			}
		}
		if err := filling.Wait(); err != nil {
			return err
		}
		s := &RangeListing{Range: r, Replicas: ids}
		s.gather(streams)
		s.Majority = enough(s.Answered)
		if err := visit(s); err != nil {
			return err
		}
	}
	return nil
}

func (s *RangeListing) gather(streams map[member.ID]*stream) {
	s.Answered = slices.DeleteFunc(slices.Clone(s.Replicas), func(id member.ID) bool { return streams[id].failed })
	for _, kind := range blockstore.Kinds {
		held := map[blockstore.Key]Holding{}
		for _, id := range s.Answered {
			for _, it := range streams[id].pages[kind].take(s.Range) {
				h := held[it.Key]
				held[it.Key] = Holding{it.Key, max(h.Size, it.Size), append(h.Copies, Copy{id, it.Tag, it.Stamp, it.Heads, it.Linked, it.Deleted, it.Origins})}
			}
		}
		if len(held) > 0 { // most ranges of a small volume are empty
			s.Held[kind] = slices.SortedFunc(maps.Values(held), func(a, b Holding) int { return bytes.Compare(a.Key[:], b.Key[:]) })
		}
	}
}

// stream is one replica's side of a survey.
type stream struct {
	from    member.ID
	kinds   []blockstore.Kind
	request listRequest // what all its requests have in common, and all its ranges
	pages   [len(blockstore.Kinds)]page
	failed  bool
}

// page is what a stream has received of one kind, and not yet passed on.
type page struct {
	items []listed
	after []byte // the last key that the replica has looked at
	ended bool
}

func (p *page) has(r placement.Range) bool {
	return p.ended || p.after != nil && placement.RangeOf(blockstore.Key(p.after)) > r
}

func (p *page) take(r placement.Range) (items []listed) {
	for len(p.items) > 0 && placement.RangeOf(p.items[0].Key) <= r {
		if placement.RangeOf(p.items[0].Key) == r {
			items = append(items, p.items[0])
		}
		p.items = p.items[1:]
	}
	return items
}

func (s *stream) has(r placement.Range) bool {
	return s.failed || !slices.ContainsFunc(s.kinds, func(k blockstore.Kind) bool { return !s.pages[k].has(r) })
}

// fill fetches all of a range. It fails only if the whole survey must.
func (s *stream) fill(ctx context.Context, net *rpc.Endpoint, t *placement.Table, r placement.Range) error {
	var rest local.RangeSet
	for _, later := range s.request.Ranges.List() {
		if later >= r {
			rest.Add(later)
		}
	}
	for _, kind := range s.kinds {
		p, request := &s.pages[kind], s.request
		if p.has(r) {
			continue
		}
		if kind == blockstore.PKB {
			s.pages[blockstore.Past] = page{} // what has been replaced since then would be in neither
		}
		request.Kind, request.Ranges, request.After = kind, rest, p.after
		pages := 0
		err := listMethod.Pages(ctx, net, s.from, t, &request, &request.After, func(reply *listReply) ([]byte, error) {
			if pages++; pages > maxRangePages || reply.After != nil && len(reply.After) != len(blockstore.Key{}) {
				return nil, rpc.ErrMalformed
			}
			if *p = (page{append(p.items, reply.Items...), reply.After, reply.After == nil}); p.has(r) {
				return nil, nil
			}
			return p.after, ctx.Err()
		})
		switch {
		case ctx.Err() != nil:
			return ctx.Err()
		case net.View.Table() != t:
			return local.ErrTableChanged
		case err != nil:
			s.failed = true
			return nil
		}
	}
	return nil
}
