package retention

import (
	"slices"

	"p2pfs/block/chb"
	"p2pfs/dht/blockstore"
	"p2pfs/dht/internal/local"
	"p2pfs/dht/placement"
	"p2pfs/internal/errs"
)

// maxRoots is the most blocks, and the most inodes, that a member names.
const maxRoots = 100_000

// Roots is what a member needs beyond the versions that the replicas have.
type Roots struct {
	Inodes []blockstore.Prefix `cbor:"1,keyasint,omitempty"` // which stay even if they are deleted
	Blocks []blockstore.Prefix `cbor:"2,keyasint,omitempty"` // which stay with all that they link
	// Unresolved is set if it may have to undo concurrent work, which can lead to any deleted directory.
	Unresolved bool `cbor:"3,keyasint,omitempty"`
	// PossibleLoss is set if inodes may be missing from their replicas, so that nothing may go.
	PossibleLoss bool `cbor:"4,keyasint,omitempty"`

	// Linked, if set, gets the whole IDs of the blocks that each AddInode adds.
	Linked func([]chb.ID) `cbor:"-"`
}

// AddInode adds an inode, and blocks that it links.
func (r *Roots) AddInode(id blockstore.Key, links ...chb.ID) {
	r.Inodes = append(r.Inodes, blockstore.PrefixOf(id))
	if r.addBlocks(links); r.Linked != nil {
		r.Linked(links)
	}
}

func (r *Roots) addBlocks(ids []chb.ID) {
	for _, id := range ids {
		r.Blocks = append(r.Blocks, blockstore.PrefixOf(id))
	}
}

// Empty reports whether the member needs nothing.
func (r *Roots) Empty() bool {
	return len(r.Inodes)+len(r.Blocks) == 0 && !r.Unresolved && !r.PossibleLoss
}

func (r *Roots) compact() error {
	for _, list := range []*[]blockstore.Prefix{&r.Inodes, &r.Blocks} {
		slices.Sort(*list)
		if *list = slices.Compact(*list); len(*list) > maxRoots {
			return errs.New(errs.Unreachable, "it has too much still to send")
		}
	}
	return nil
}

// addSurplus adds the links of what this node has yet to hand off, as a survey doesn't see that.
func (r *Roots) addSurplus(env *local.Env, t *placement.Table) error {
	for each := range placement.Range(placement.Ranges) {
		if env.Blocks.Summary(each).Count == 0 || slices.Contains(t.Current.Replicas(each), env.Self) {
			continue
		}
		for _, kind := range blockstore.Kinds {
			items, err := env.Blocks.List(nil, kind, each, nil, maxRoots)
			if err != nil {
				return err
			}
			// A copy that can't be read is never handed off.
			for _, it := range items {
				if kind != blockstore.CHB {
					heads, _ := env.Blocks.Heads(kind, it.Key)
					for _, h := range heads {
						// It has just caught up, so only a sibling can be work that a delete hasn't seen.
						if r.addBlocks(h.Links); len(heads) > 1 {
							r.AddInode(h.ID)
						}
					}
				} else if it.Linked {
					data, _ := env.Blocks.Block(it.Key)
					links, _ := chb.Links(data)
					r.addBlocks(links)
				}
			}
		}
	}
	return nil
}
