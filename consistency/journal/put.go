package journal

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"p2pfs/block/pkb"
	"p2pfs/dht"
	"p2pfs/internal/errs"
	"p2pfs/internal/store"
)

// putVersions hands versions to the DHT, and takes those that a majority has off the disk.
func (j *Journal) putVersions(ctx context.Context, entries []*entry) ([]dht.Outcome, error) {
	return j.putVersionsBy(entries, func(versions []*pkb.Version) []dht.Outcome { return j.cfg.DHT.PutVersions(ctx, versions) })
}

func (j *Journal) putVersionsBy(entries []*entry, put func([]*pkb.Version) []dht.Outcome) ([]dht.Outcome, error) {
	// Once a part of a change has left, the journal must be able to finish it after a power loss.
	if slices.ContainsFunc(entries, func(e *entry) bool { return e.seq > j.synced.Load() }) {
		if err := j.cfg.Store.Sync(); err != nil {
			return nil, err
		}
	}
	versions := make([]*pkb.Version, len(entries))
	for i, e := range entries {
		v, err := j.version(e.seq)
		if v == nil {
			return nil, cmp.Or(err, errs.New(errs.Corrupt, "journal entry %d is missing", e.seq))
		}
		versions[i] = v
	}
	if err := j.cfg.Sign(versions); err != nil {
		return nil, err
	}
	outcomes := put(versions)
	var b store.Batch
	var review []pkb.ID
	var keep []*pkb.Version
	for i, o := range outcomes {
		wanted := o.Siblings
		if o.Majority {
			if !o.Here {
				keep = append(keep, versions[i])
			}
			j.mu.Lock()
			for _, e := range entries[i].carried() {
				b.Delete(key(e.seq))
				wanted = wanted || e.review
			}
			j.mu.Unlock()
		}
		if wanted {
			review = append(review, versions[i].ID)
		}
	}
	// A full disk can do without its cache, as the replicas have them.
	if err := j.cfg.DHT.Blocks().CacheVersions(keep); err != nil && errs.KindOf(err) != errs.NoSpace {
		return nil, err
	}
	j.cfg.Reviewer.Record(&b, review)
	if err := j.cfg.Store.Apply(&b); err != nil {
		return nil, err
	}
	j.cfg.Reviewer.Recorded(review)
	return outcomes, nil
}

// putBlocks hands blocks to the DHT, takes the entries that a majority has off the disk, and returns each one's worst outcome.
func (j *Journal) putBlocks(ctx context.Context, entries []*entry) ([]dht.Outcome, error) {
	parts, err := j.blocksOfAll(ctx, entries)
	if err != nil {
		return nil, err
	}
	last := j.LastSeq()
	each := j.cfg.DHT.PutBlocks(ctx, slices.Concat(parts...))
	if slices.ContainsFunc(each, func(o dht.Outcome) bool { return o.Here }) {
		j.synced.Store(last) // this node's replica has synced the store that it shares with the journal
	}
	outcomes := make([]dht.Outcome, len(entries))
	var sent []*entry
	for i, e := range entries {
		if outcomes[i] = worst(each[:len(parts[i])]); e.vital && errors.Is(outcomes[i].Refused, errs.NoSpace) {
			outcomes[i] = worst(j.cfg.DHT.PutBlocksOnOverdraft(ctx, parts[i]))
		}
		if each = each[len(parts[i]):]; outcomes[i].Majority {
			sent = append(sent, e)
		}
	}
	return outcomes, j.erase(new(store.Batch), sent)
}

func worst(outcomes []dht.Outcome) dht.Outcome {
	w := dht.Outcome{Majority: true, Stored: true, Elsewhere: true, Slow: true}
	for _, o := range outcomes {
		w = dht.Outcome{
			Majority: w.Majority && o.Majority, Stored: w.Stored && o.Stored, Slow: w.Slow && (o.Slow || o.Majority),
			Elsewhere: w.Elsewhere && o.Elsewhere, Refused: cmp.Or(w.Refused, o.Refused),
		}
	}
	return w
}
