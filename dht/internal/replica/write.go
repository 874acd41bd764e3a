package replica

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"slices"

	"p2pfs/block/chb"
	"p2pfs/block/pkb"
	"p2pfs/dht/blockstore"
	"p2pfs/dht/internal/local"
	"p2pfs/dht/internal/rpc"
	"p2pfs/dht/placement"
	"p2pfs/internal/errs"
	"p2pfs/internal/member"
	"p2pfs/internal/store"
)

// arrival is how blocks have come to a replica.
type arrival int

const (
	sent arrival = iota
	sentOnOverdraft
	copied // by anti-entropy
)

func (s *Server) servePut(ctx context.Context, from rpc.Caller, request *PutRequest) (*PutReply, error) {
	if from.ID != s.Env.Self && !s.Env.MayWrite(from.ID) && !s.isReadRepair(request) {
		return nil, errs.New(errs.Denied, "only writers add blocks")
	}
	if err := s.holdChunks(ctx, from, request.Chunks); err != nil {
		return nil, err
	}
	how := sent
	if request.Overdraft && from.Role >= member.Writer {
		how = sentOnOverdraft
	}
	results, err := s.holdFenced(ctx, from, request, how)
	if err != nil {
		return nil, err
	}
	if request.Kind == blockstore.PKB {
		if err := s.Leases.written(ctx, from, request, results); err != nil {
			return nil, err
		}
	}
	// Even a block that was here already may not have been synced.
	return &PutReply{results, new(s.Env.Room())}, s.Env.Store.Sync()
}

// holdFenced is hold for a request's blocks, but keeps out a guest's versions that may link what has been collected.
func (s *Server) holdFenced(ctx context.Context, from rpc.Caller, request *PutRequest, how arrival) ([]PutResult, error) {
	if from.Guest() && request.Kind != blockstore.CHB {
		end, err := s.Env.Fence.Enter(request.Fences)
		if err != nil {
			return nil, err
		}
		defer end()
	}
	return s.hold(ctx, from, request.Kind, request.Blocks, how)
}

// holdChunks makes the chunks durable that have come with a version.
func (s *Server) holdChunks(ctx context.Context, from rpc.Caller, chunks []Keyed) error {
	if len(chunks) == 0 {
		return nil
	}
	results, err := s.hold(ctx, from, blockstore.CHB, chunks, sent)
	if err == nil && !AllCount(results) {
		err = errs.New(errs.IO, "the chunks that came with a version weren't taken")
	}
	if err != nil {
		return err
	}
	return s.Env.Store.Sync()
}

// isReadRepair reports whether a request only passes on current versions of this node's ranges. Anyone may,
// as their writers have signed them. A CHB has no signature, and a past version would be kept anew from now.
func (s *Server) isReadRepair(request *PutRequest) bool {
	t := s.View.Table()
	misplaced := func(b Keyed) bool { return !t.Holds(s.Env.Self, placement.RangeOf(b.Key)) }
	return request.Kind == blockstore.PKB && len(request.Chunks) == 0 && len(request.Blocks) <= rpc.BatchItems &&
		(t.Number == 0 || !slices.ContainsFunc(request.Blocks, misplaced))
}

// HoldCopied takes blocks that anti-entropy has fetched from a peer under a view. It doesn't sync.
func (s *Server) HoldCopied(ctx context.Context, from rpc.Caller, kind blockstore.Kind, blocks []Keyed) ([]PutResult, error) {
	results, err := s.hold(ctx, from, kind, blocks, copied)
	if err == nil && kind == blockstore.PKB {
		_ = s.Leases.written(ctx, rpc.Caller{}, &PutRequest{Blocks: blocks}, results) // it waits for nothing
	}
	return results, err
}

// hold verifies blocks, and applies the good ones as replicas, unless the view has moved on.
func (s *Server) hold(ctx context.Context, from rpc.Caller, kind blockstore.Kind, blocks []Keyed, how arrival) ([]PutResult, error) {
	if kind > blockstore.Past {
		return nil, blockstore.ErrUnknownKind
	}
	results := make([]PutResult, len(blocks))
	var good []int
	var chbs []chb.Block
	var versions []*pkb.Version
	// The store refuses CHBs on a full disk, and keeps what is left for changes to the PKBs that are here.
	full := kind != blockstore.CHB && from.ID != s.Env.Self && how != sentOnOverdraft && store.Full(s.Env.Store) != nil
	for i, b := range blocks {
		if full && !s.Env.Holds(kind, b.Key) {
			results[i].Refusal = errs.NoSpace
		} else if v, err := s.verify(ctx, from.ID, kind, b); errors.Is(err, ErrUnlisted) {
			results[i].Refusal, results[i].Unlisted = errs.Denied, true
		} else if err != nil {
			s.Env.Log.Warn("refused a block", "from", from.ID, "err", err)
			results[i].Refusal = errs.KindOf(err)
		} else {
			good, chbs, versions = append(good, i), append(chbs, chb.Block{ID: b.Key, Data: b.Data}), append(versions, v)
		}
	}
	return results, s.View.Under(from.Table, func() error {
		if kind != blockstore.CHB && from.Membership != s.Env.Roster.MembershipDigest() {
			return local.ErrMembersChanged
		}
		taken, held, err := s.apply(kind, chbs, versions, how)
		if err != nil {
			return err
		}
		var overridden []*pkb.Version
		for n, i := range good {
			siblings := held[blocks[i].Key]
			// Another writer's vector may claim to include work that it has never seen, and this may be the only copy.
			if kind == blockstore.PKB && versions[n].Writer == cmp.Or(from.Ticket, from.ID) && siblings.Overrides(versions[n]) {
				overridden = append(overridden, versions[n])
			}
			if kind != blockstore.PKB && !taken[n] || kind == blockstore.PKB && len(siblings) == 0 {
				results[i].Refusal = errs.NoSpace
				continue
			}
			s.Disk.NoteWrite()
			results[i].Stored, results[i].Refilling = true, s.Disk.Refilling()
			results[i].Siblings = len(siblings) > 1 || len(siblings) == 1 && siblings[0].Hash != versions[n].Hash
		}
		return s.Env.Blocks.HoldOverridden(overridden)
	})
}

// verify checks one block, and returns it as a version unless it is a CHB.
func (s *Server) verify(ctx context.Context, from member.ID, kind blockstore.Kind, b Keyed) (*pkb.Version, error) {
	switch {
	case kind == blockstore.PKB:
		return s.Verifier.Parse(ctx, from, b.Key, bytes.Clone(b.Data)) // or the blockstore would keep the whole batch in memory
	case kind == blockstore.Past:
		return s.Verifier.parsePast(ctx, from, b)
	case from == s.Env.Self:
		return nil, nil // this node's own come sealed or verified
	}
	return nil, chb.Verify(b.Key, b.Data)
}

// apply returns the siblings that each PKB now has, or for the other kinds which blocks there was room for.
func (s *Server) apply(kind blockstore.Kind, chbs []chb.Block, versions []*pkb.Version, how arrival) (taken []bool, held map[pkb.ID]pkb.Siblings, err error) {
	holdBlocks, holdVersions := s.Env.Blocks.HoldBlocks, s.Env.Blocks.HoldVersions
	switch how {
	case sent:
	case copied:
		holdVersions = s.Env.Blocks.HoldCopiedVersions
	case sentOnOverdraft:
		holdBlocks, holdVersions = s.Env.Blocks.HoldBlocksOnOverdraft, s.Env.Blocks.HoldVersionsOnOverdraft
	}
	switch kind {
	case blockstore.CHB:
		taken, err = holdBlocks(chbs)
	case blockstore.PKB:
		held, err = holdVersions(versions)
	case blockstore.Past:
		taken, err = s.Env.Blocks.HoldPast(versions)
	}
	return taken, held, err
}

func (s *Server) serveReuse(_ context.Context, from rpc.Caller, ids *[]chb.ID) (*[]PutResult, error) {
	if from.Role < member.Writer || len(*ids) > rpc.BatchItems {
		return nil, errs.New(errs.Denied, "only writers add blocks, %d at a time", rpc.BatchItems)
	}
	// The writer is about to give up a good copy, so this one is read. A bad one stops counting, and is reported.
	intact := slices.DeleteFunc(slices.Clone(*ids), func(id chb.ID) bool {
		if !s.Env.Holds(blockstore.CHB, id) {
			return true
		}
		data, _ := s.Env.Blocks.Block(id)
		return data == nil
	})
	results := make([]PutResult, len(*ids))
	if len(intact) == 0 {
		return &results, nil
	}
	var touched map[chb.ID]blockstore.Item
	if err := s.View.Under(from.Table, func() (err error) {
		s.Disk.NoteWrite()
		touched, err = s.Env.Blocks.Touch(intact) // stamps them anew, as hold does
		return err
	}); err != nil {
		return nil, err
	}
	for i, id := range *ids {
		_, results[i].Stored = touched[id]
		results[i].Refilling = s.Disk.Refilling()
	}
	return &results, s.Env.Store.Sync()
}
