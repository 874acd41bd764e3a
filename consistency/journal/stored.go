package journal

import (
	"cmp"
	"context"
	"slices"

	"p2pfs/block/chb"
	"p2pfs/block/pkb"
	"p2pfs/dht/blockstore"
	"p2pfs/internal/errs"
	"p2pfs/internal/store"
)

// stored reads what entries have on the disk, and erases it. It needs no lock.
type stored struct{ cfg Config }

// version returns an entry's version, which may be unsigned, or nil if there is no such entry any more.
func (s stored) version(seq uint64) (*pkb.Version, error) {
	if seq == 0 {
		return nil, nil
	}
	value, err := s.cfg.Store.Get(key(seq))
	if value == nil {
		return nil, err
	}
	_, v, err := decode(value)
	return v, err
}

// erase applies b, and with it takes entries and their blocks off the disk.
func (s stored) erase(b *store.Batch, entries []*entry) error {
	refs := map[uint64][]blockstore.Ref{}
	for _, e := range entries {
		if b.Delete(key(e.seq)); e.isBlocks() {
			refs[e.seq] = e.blocks
		}
	}
	return s.cfg.DHT.Blocks().Release(b, refs)
}

// eraseOrWarn is erase for blocks that are needed no more. Those that stay are sent after the next start.
func (s stored) eraseOrWarn(b *store.Batch, entries []*entry) {
	if err := s.erase(b, entries); err != nil {
		s.cfg.Log.Warn("can't drop blocks from the journal", "err", err)
	}
}

// NoteLoss notes in b that unsent changes to an inode are lost.
func NoteLoss(b *store.Batch, id pkb.ID) { b.Set(store.Losses.Key(id[:]), nil) }

func (s stored) blocksOfAll(ctx context.Context, entries []*entry) (parts [][]chb.Block, err error) {
	parts = make([][]chb.Block, len(entries))
	for i := 0; i < len(entries) && err == nil; i++ {
		parts[i], err = s.blocksOf(ctx, entries[i])
	}
	return parts, err
}

// blocksOf returns an entry's CHBs, less those that are reused or lost. To wait for a lost
// one would hold back the rest of its file, and its directory, for ever.
func (s stored) blocksOf(ctx context.Context, e *entry) (blocks []chb.Block, err error) {
	if e.data != nil {
		return slices.DeleteFunc(slices.Clone(e.data), func(b chb.Block) bool { return slices.Contains(e.reused, b.ID) }), nil
	}
	for _, ref := range e.blocks {
		if slices.Contains(e.reused, ref.ID) {
			continue
		}
		data, err := s.cfg.DHT.Blocks().Block(ref.ID)
		if err != nil && errs.KindOf(err) != errs.Corrupt {
			return nil, err
		}
		if data == nil {
			data, _, _ = s.cfg.DHT.Fetch(ctx, ref.ID) // an earlier try may have got through
		}
		if data != nil {
			blocks = append(blocks, chb.Block{ID: ref.ID, Data: data})
			continue
		}
		// A rebuilt index may yet find it.
		if err := cmp.Or(store.NeedsReopening(s.cfg.Store), ctx.Err()); err != nil {
			return nil, err
		}
		s.cfg.Log.Error("unsent data is damaged, and lost", "inode", e.queue.id, "block", ref.ID)
		var b store.Batch
		NoteLoss(&b, e.queue.id)
		if err := s.cfg.Store.Apply(&b); err != nil {
			return nil, err
		}
	}
	return blocks, nil
}
