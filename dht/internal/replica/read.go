package replica

import (
	"bytes"
	"context"
	"math"
	"slices"

	"lukechampine.com/blake3"

	"p2pfs/block/chb"
	"p2pfs/block/pkb"
	"p2pfs/dht/blockstore"
	"p2pfs/dht/internal/local"
	"p2pfs/dht/internal/peers"
	"p2pfs/dht/internal/rpc"
	"p2pfs/internal/errs"
	"p2pfs/internal/member"
)

// Server answers for this node's replicas. It is safe for concurrent use.
type Server struct {
	peers.Base
	Verifier *Verifier
	Leases   *Leases
	// Refer notes a reader of a CHB that will pass it on, and may name holders to ask in place of this node.
	Refer func(id chb.ID, reader member.ID, near []byte) (holders, others []member.ID)

	// Served counts what readers have had from this node as a replica.
	Served local.Counter
}

// ServeGet is the handler of Get.
func (s *Server) ServeGet(ctx context.Context, from rpc.Caller, request *GetRequest) (*GetReply, error) {
	grant, err := s.Leases.claim(ctx, from, request.ID, request.Claim)
	if err != nil {
		return nil, err
	}
	siblings, err := s.Env.Blocks.Versions(request.ID)
	reply := &GetReply{Grant: grant, Refilling: s.Disk.Refilling()}
	if request.Only {
		// A replica that is catching up, or only a cache, may be far behind.
		_, held, err := s.Env.Blocks.Held(blockstore.PKB, request.ID)
		if !held || s.Env.Repairs.Behind.Load() || reply.Refilling || !siblings.Vector().Includes(request.Floor) {
			return reply, err
		}
	}
	reply.add(siblings, request.Known)
	return reply, err
}

// add puts siblings into a reply, and returns the bytes of those that the caller doesn't know.
func (r *GetReply) add(siblings pkb.Siblings, known []pkb.Hash) (size int) {
	for _, v := range siblings {
		if i := slices.Index(known, v.Hash); i >= 0 {
			r.Same = append(r.Same, i)
		} else {
			r.Versions, size = append(r.Versions, v.Raw), size+len(v.Raw)
		}
	}
	return size
}

func (s *Server) serveMany(ctx context.Context, from rpc.Caller, request *ManyRequest) (*ManyReply, error) {
	if len(request.Items) > MaxMany || from.Role < member.Reader {
		return nil, errs.New(errs.Denied, "only readers ask for inodes in batches, of at most %d", MaxMany)
	}
	reply, size := &ManyReply{make([]ManyAnswer, len(request.Items))}, 0
	grants, free := s.Leases.claimAhead(ctx, from, request.Items)
	for i, it := range request.Items {
		a := &reply.Items[i]
		a.Get.Grant = grants[i]
		if a.Left = it.Send && size > min(request.Budget, rpc.BatchBytes); a.Left || !free[i] {
			continue
		}
		// What fails here has no tag, and a Get reports it.
		if !it.Send {
			if tag, err := s.tagOf(it.ID); err == nil && !s.Disk.Refilling() {
				a.Tag = &tag
			}
		} else if siblings, err := s.Env.Blocks.Versions(it.ID); err == nil && !s.Disk.Refilling() {
			a.Tag, size = new(blockstore.TagOf(siblings)), size+a.Get.add(siblings, it.Known)
		}
	}
	return reply, nil
}

// tagOf returns the tag of a PKB's versions here. Those of a replica needn't be read for that.
func (s *Server) tagOf(id pkb.ID) (blockstore.Tag, error) {
	if it, held, err := s.Env.Blocks.Held(blockstore.PKB, id); held || err != nil {
		return it.Tag, err
	}
	siblings, err := s.Env.Blocks.Versions(id)
	return blockstore.TagOf(siblings), err
}

func (s *Server) serveFetch(_ context.Context, from rpc.Caller, request *FetchRequest) (*FetchReply, error) {
	if !request.Repair {
		s.Env.Used.Note()
	}
	reply, size := &FetchReply{InUse: s.Env.InUse()}, 0
	if request.Kind == blockstore.CHB {
		reply.lender = s.Env.Store
		if request.Sharing && len(request.Keys) == 1 {
			if reply.Holders, reply.Others = s.Refer(request.Keys[0], from.ID, request.Near); reply.Holders != nil {
				return reply, nil
			}
		}
	}
	for _, key := range request.Keys[:min(len(request.Keys), rpc.BatchItems)] {
		if size >= rpc.BatchBytes {
			break
		}
		bodies, err := s.Env.Blocks.Bodies(request.Kind, key)
		if err != nil && errs.KindOf(err) != errs.Corrupt { // the blockstore reports damage
			s.Env.Log.Error("can't read a stored block", "err", err)
		}
		// A PKB with many siblings gets a reply to itself.
		if reply.Answered > 0 && len(bodies) > 1 && size+totalSize(bodies) > 2*rpc.BatchBytes {
			break
		}
		for _, data := range bodies {
			reply.Blocks, size = append(reply.Blocks, Keyed{Key: key, Data: data}), size+len(data)
			if request.Kind == blockstore.CHB && !request.Repair {
				s.Served.Add(data)
			}
		}
		reply.Answered++
	}
	return reply, nil
}

func totalSize(bodies [][]byte) (size int) {
	for _, data := range bodies {
		size += len(data)
	}
	return size
}

func historyDigest(current []blockstore.Head, past []blockstore.Key) []byte {
	all := make([]byte, 0, (len(current)+len(past))*len(blockstore.Key{}))
	for _, head := range current {
		all = append(all, head.Hash[:]...)
	}
	for _, key := range past {
		all = append(all, key[:]...)
	}
	sum := blake3.Sum256(all)
	return sum[:]
}

func (s *Server) serveHistory(_ context.Context, _ rpc.Caller, request *HistoryRequest) (reply *HistoryReply, err error) {
	reply, blocks := new(HistoryReply), s.Env.Blocks
	if request.Hash != nil {
		v, err := blocks.Version(request.ID, *request.Hash)
		if v != nil {
			reply.Version = v.Raw
		}
		return reply, err
	}
	if request.After == nil {
		if reply.Heads, err = blocks.Heads(blockstore.PKB, request.ID); err != nil {
			return nil, err
		}
		past, err := blocks.PastOf(request.ID, nil, math.MaxInt)
		if err != nil {
			return nil, err
		}
		if reply.Digest = historyDigest(reply.Heads, past); bytes.Equal(reply.Digest, request.Known) {
			return &HistoryReply{Digest: reply.Digest}, nil
		}
	}
	keys, err := blocks.PastOf(request.ID, request.After, rpc.ListItems)
	for i, size := 0, 0; i < len(keys) && reply.After == nil; i++ {
		heads, failed := blocks.Heads(blockstore.Past, keys[i])
		reply.Damaged = reply.Damaged || failed != nil // the other replicas have that one
		if reply.Heads, size = append(reply.Heads, heads...), size+HeadBytes(heads); size >= rpc.BatchBytes || i == rpc.ListItems-1 {
			reply.After = keys[i][:]
		}
	}
	return reply, err
}
