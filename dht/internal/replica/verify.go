package replica

import (
	"context"
	"errors"

	"p2pfs/block/chb"
	"p2pfs/block/pkb"
	"p2pfs/dht/blockstore"
	"p2pfs/dht/internal/local"
	"p2pfs/dht/internal/rpc"
	"p2pfs/internal/errs"
	"p2pfs/internal/lru"
	"p2pfs/internal/member"
)

const verifiedBytes = 4 << 20

// Verifier checks that writers of this volume have signed versions. It is safe for concurrent use.
type Verifier struct {
	env        *local.Env
	net        *rpc.Endpoint
	signatures *pkb.Verifier
	verified   *lru.Cache[[32]byte, struct{}] // by fingerprint
	lists      lists
}

// NewVerifier returns a verifier that has checked nothing yet. fetch gets it the blocks of version lists.
func NewVerifier(net *rpc.Endpoint, fetch func(context.Context, chb.ID) ([]byte, error)) *Verifier {
	return &Verifier{
		env: net.Env, net: net, signatures: pkb.NewVerifier(net.Env.Roster.Volume()), verified: lru.New[[32]byte, struct{}](verifiedBytes),
		lists: lists{env: net.Env, fetch: fetch, blocks: lru.New[chb.ID, []byte](listMemoryBytes)},
	}
}

// Trust spares the check of a version that this node has just made.
func (c *Verifier) Trust(v *pkb.Version) { c.verified.Put(v.Fingerprint(), struct{}{}, 0) }

// Check verifies a version. The peer that sent it can prove a writer that is unknown here. The error may be ErrUnlisted.
func (c *Verifier) Check(ctx context.Context, from member.ID, v *pkb.Version) error {
	if err := c.checkSigned(ctx, from, v); err != nil {
		return err
	}
	return c.lists.check(ctx, from, v)
}

func (c *Verifier) checkSigned(ctx context.Context, from member.ID, v *pkb.Version) error {
	fingerprint := v.Fingerprint()
	if _, ok := c.verified.Get(fingerprint); ok {
		return nil
	}
	roster := c.env.Roster
	if err := c.signatures.Verify(v); err != nil {
		return err
	}
	writer, known := roster.Lookup(v.Writer)
	if !known {
		chain, err := rpc.Chain.Call(ctx, c.net, from, (*member.ID)(&v.Writer))
		if err == nil {
			err = roster.Import(chain.Records)
		}
		if err != nil {
			return err
		}
		writer, _ = roster.Lookup(v.Writer)
	}
	if writer.Highest < member.Writer || writer.IsRun() { // nobody could verify a guest's own key later
		return errs.New(errs.Denied, "%s may not write", member.ID(v.Writer))
	}
	foreign := v.Owned() && v.Writer != v.Owner
	if foreign && writer.Highest != member.Admin {
		return errs.New(errs.Denied, "%s may not change what belongs to %s", member.ID(v.Writer), member.ID(v.Owner))
	}
	// What it signed as an admin, the other replicas have too.
	if foreign && writer.Role != member.Admin && from == writer.ID && from != c.env.Self {
		return ErrUnlisted
	}
	c.verified.Put(fingerprint, struct{}{}, 0)
	return nil
}

// Parse returns raw as a verified version of the PKB id.
func (c *Verifier) Parse(ctx context.Context, from member.ID, id pkb.ID, raw []byte) (*pkb.Version, error) {
	v, err := pkb.Parse(raw)
	if err != nil {
		return nil, err
	}
	if v.ID != id {
		return nil, errs.New(errs.Corrupt, "got a version of inode %s for inode %s", v.ID, id)
	}
	return v, c.Check(ctx, from, v)
}

func (c *Verifier) parsePast(ctx context.Context, from member.ID, b Keyed) (*pkb.Version, error) {
	v, err := pkb.Parse(b.Data)
	if err != nil {
		return nil, err
	}
	if blockstore.PastKey(v.ID, v.Hash) != b.Key {
		return nil, errs.New(errs.Corrupt, "got another version of inode %s than was named", v.ID)
	}
	return v, c.Check(ctx, from, v)
}

// IsBlock reports whether data, which a peer sent, is the CHB id.
func (c *Verifier) IsBlock(from member.ID, id chb.ID, data []byte) bool {
	err := chb.Verify(id, data)
	if err != nil {
		c.env.Log.Warn("refused a block", "from", from, "err", err)
	}
	return err == nil
}

// Siblings returns, verified, what a reply to a request with the known versions says that a replica has.
func (c *Verifier) Siblings(ctx context.Context, from member.ID, id pkb.ID, known pkb.Siblings, reply *GetReply) (out pkb.Siblings, err error) {
	for _, i := range reply.Same {
		if i < 0 || i >= len(known) {
			return nil, rpc.ErrMalformed
		}
		out, _ = out.Add(known[i])
	}
	for _, raw := range reply.Versions {
		v, err := c.Parse(ctx, from, id, raw)
		if errors.Is(err, ErrUnlisted) {
			continue
		} else if err != nil {
			c.env.Log.Warn("refused a version", "from", from, "err", err)
			return nil, err
		}
		out, _ = out.Add(v)
	}
	return out, nil
}

// Local returns the versions of a PKB that are on this node's disk, verified.
func (c *Verifier) Local(ctx context.Context, id pkb.ID) (pkb.Siblings, error) {
	siblings, err := c.env.Blocks.Versions(id)
	for _, v := range siblings {
		if err := c.Check(ctx, c.env.Self, v); errs.KindOf(err) == errs.Corrupt {
			return nil, errors.Join(err, c.env.Blocks.Reject(id, err))
		} else if err != nil {
			return nil, err
		}
	}
	return siblings, err
}

// fetchAll fetches PKBs from one member, and passes on each reply with the keys that it answers.
func (c *Verifier) fetchAll(ctx context.Context, from member.ID, keys []blockstore.Key, visit func(answered []blockstore.Key, blocks []Keyed) error) error {
	for len(keys) > 0 {
		request := &FetchRequest{Kind: blockstore.PKB, Keys: keys[:min(len(keys), rpc.BatchItems)]}
		reply, err := Fetch.Call(ctx, c.net, from, request)
		if err != nil {
			return err
		}
		if reply.Answered < 1 || reply.Answered > len(request.Keys) {
			return rpc.ErrMalformed
		}
		if err := visit(keys[:reply.Answered], reply.Blocks); err != nil {
			return err
		}
		keys = keys[reply.Answered:]
	}
	return nil
}

// Versions passes on, verified, the siblings that one member has of each of some PKBs.
func (c *Verifier) Versions(ctx context.Context, from member.ID, keys []blockstore.Key, visit func(pkb.Siblings) error) error {
	return c.fetchAll(ctx, from, keys, func(answered []blockstore.Key, blocks []Keyed) error {
		found := map[pkb.ID]pkb.Siblings{}
		for _, b := range blocks {
			v, err := c.Parse(ctx, from, b.Key, b.Data)
			if errors.Is(err, ErrUnlisted) {
				continue
			} else if err != nil {
				return err
			}
			found[v.ID], _ = found[v.ID].Add(v)
		}
		for _, id := range answered {
			if len(found[id]) > 0 {
				if err := visit(found[id]); err != nil {
					return err
				}
			}
		}
		return nil
	})
}

// Gather returns the verified versions that one member has of some PKBs, and the PKBs
// of which it sent one that fails verification. It takes no leases, and keeps nothing.
func (c *Verifier) Gather(ctx context.Context, from member.ID, keys []blockstore.Key) (found []*pkb.Version, bad []blockstore.Key, err error) {
	err = c.fetchAll(ctx, from, keys, func(_ []blockstore.Key, blocks []Keyed) error {
		for _, b := range blocks {
			v, err := pkb.Parse(b.Data)
			if from != c.env.Self { // the blockstore has just checked this node's own
				v, err = c.Parse(ctx, from, b.Key, b.Data)
			}
			switch kind := errs.KindOf(err); {
			case err == nil:
				found = append(found, v)
			case errors.Is(err, ErrUnlisted):
			case kind == errs.Corrupt || kind == errs.Denied:
				bad = append(bad, b.Key)
			default: // it may be sound, as when its writer's certificate couldn't be fetched
				return err
			}
		}
		return nil
	})
	return found, bad, err
}
