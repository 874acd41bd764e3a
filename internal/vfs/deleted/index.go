// Package deleted knows where a volume's deleted inodes were, so that a question about one path needs
// only the tombstones there. Its index is in memory, and does no work but when it is asked for.
// It imports batch, feed and what is below them.
package deleted

import (
	"context"
	"runtime"
	"slices"

	"p2pfs/block/pkb"
	"p2pfs/consistency"
	"p2pfs/consistency/batch"
	"p2pfs/consistency/feed"
	"p2pfs/dht"
	"p2pfs/dht/blockstore"
	"p2pfs/inode"
	"p2pfs/internal/syncutil"
)

// maxInodes is how many inodes an index keeps from one Update to the next. Each takes about 150 bytes.
const maxInodes = 500_000

// Index keeps Places between commands. It is safe for concurrent use.
type Index struct {
	client *consistency.Client
	root   pkb.ID

	updating syncutil.Locks[struct{}] // covers the rest
	cursor   []byte
	places   *Places
}

// New returns an empty index.
func New(client *consistency.Client, root pkb.ID) *Index {
	return &Index{client: client, root: root, places: newPlaces(root)}
}

// Update returns the places of all that the replicas have now. It reads only what has changed since
// the last call, and if it is cut off, what it has read stays. check may refuse who has answered for a range.
func (x *Index) Update(ctx context.Context, check func(*dht.RangeListing) error) (*Places, error) {
	unlock, err := x.updating.Lock(ctx, struct{}{})
	if err != nil {
		return nil, err
	}
	defer unlock()
	p, kept, whole := x.places, map[pkb.ID]bool{}, false
	defer func() {
		if p.size() > maxInodes {
			x.cursor, x.places = nil, newPlaces(x.root)
		}
	}()
	next, err := x.client.DHT().FollowDeleted(ctx, x.cursor, func(s *dht.RangeListing, afresh bool) error {
		whole = whole || afresh
		for _, h := range s.Held[blockstore.PKB] {
			if p.listed(h) && afresh {
				kept[h.Key] = true
			}
		}
		return check(s)
	})
	if err != nil {
		return nil, err
	}
	if x.cursor = next; whole {
		p.keepOnly(kept)
	}
	return p, x.read(ctx, p)
}

// read tries each unread inode once, and then the directories that those lead up to.
func (x *Index) read(ctx context.Context, p *Places) error {
	for failed := map[pkb.ID]bool{}; ; {
		var wants []batch.Want
		for id, copies := range p.unread { // only Update changes it
			if !failed[id] {
				wants = append(wants, batch.Want{Change: feed.Change{ID: id, Copies: copies}})
			}
		}
		if len(wants) == 0 {
			return nil
		}
		slices.SortFunc(wants, func(a, b batch.Want) int { return a.ID.Compare(b.ID) })
		for part := range slices.Chunk(wants, 2*batch.Size) {
			found, err := batch.Load(ctx, x.client, part)
			if err != nil {
				return err
			}
			siblings, opened := make([][]*inode.Inode, len(part)), make([]bool, len(part))
			batch.Each(found, runtime.GOMAXPROCS(0), func(i int, f batch.Found) { siblings[i], opened[i] = x.open(ctx, f.Versions) })
			for i, w := range part {
				if opened[i] && !found[i].Incomplete {
					p.add(w.ID, blockstore.TagOf(found[i].Versions), siblings[i])
				} else {
					failed[w.ID] = true // whoever reads it for an answer says why
				}
			}
		}
	}
}

// open decrypts each version by itself, as to merge directories would fetch their blocks.
func (x *Index) open(ctx context.Context, versions pkb.Siblings) (siblings []*inode.Inode, ok bool) {
	for _, v := range versions {
		n, err := x.client.Merged(ctx, pkb.Siblings{v})
		if err != nil {
			return nil, false
		}
		siblings = append(siblings, n)
	}
	return siblings, true
}
