package journal

import (
	"encoding/binary"
	"fmt"
	"time"

	"p2pfs/block/pkb"
	"p2pfs/dht/blockstore"
	"p2pfs/internal/errs"
	"p2pfs/internal/store"
	"p2pfs/internal/syncutil"
)

// Open loads the journal from its store. It sends nothing until Start.
func Open(cfg Config) (*Journal, error) {
	j := &Journal{stored: stored{cfg}, work: syncutil.NewGroup(), bell: syncutil.NewBell(), appendTurn: make(chan struct{}, 1), schedule: newSchedule()}
	if err := store.Journal.Each(cfg.Store, j.load); err != nil {
		return nil, fmt.Errorf("read the journal: %w", err)
	}
	if err := endDrafts(j); err != nil {
		cfg.Log.Warn("can't drop unfinished files from the journal", "err", err) // their blocks are sent, and later collected
	}
	return j, nil
}

// load adds a stored entry to the schedule, or sets it aside if it is damaged.
func (j *Journal) load(seq, value []byte) error {
	r, _, err := decode(value)
	if err == nil {
		j.schedule.add(binary.BigEndian.Uint64(seq), r, nil, time.Time{})
	}
	if err == nil || errs.KindOf(err) != errs.Corrupt {
		return err
	}
	j.cfg.Log.Error("an entry of the journal is damaged, and is set aside", "err", err)
	var b store.Batch
	b.Set(store.Unreadable.Key(seq), append([]byte{}, value...))
	b.Set(store.Losses.Key(), []byte("an entry of its journal couldn't be read"))
	b.Delete(store.Journal.Key(seq))
	return j.cfg.Store.Apply(&b)
}

// RestoreRefs has the journal of a salvaged store retain its CHBs again, as the references weren't kept.
func RestoreRefs(st store.Store) error {
	return store.Journal.Each(st, func(seq, value []byte) error {
		var b store.Batch
		if r, _, err := decode(value); err == nil {
			blockstore.RestoreRefs(&b, binary.BigEndian.Uint64(seq), r.Blocks)
		}
		return st.Apply(&b)
	})
}

// Versions returns the last version of each inode in the journal of a store that isn't in use. It may be unsigned.
func Versions(st store.Reader) (map[pkb.ID]*pkb.Version, error) {
	last := map[pkb.ID]*pkb.Version{}
	return last, store.Journal.Each(st, func(_, value []byte) error {
		if _, v, err := decode(value); err == nil && v != nil {
			last[v.ID] = v
		}
		return nil
	})
}
