package journal

import (
	"sync"
	"sync/atomic"
	"time"

	"p2pfs/block/chb"
	"p2pfs/block/pkb"
	"p2pfs/internal/store"
	"p2pfs/internal/syncutil"
	"p2pfs/internal/wire"
)

// Journal is safe for concurrent use.
type Journal struct {
	// Appended fires after each Append.
	Appended syncutil.Event

	stored
	work  *syncutil.Group
	bell  syncutil.Bell  // the schedule may have something to send
	moved syncutil.Event // some entry has got further
	// appendTurn queues the appends, so that entries have their numbers in the order of their batches.
	appendTurn chan struct{}
	// synced is a number up to which versions are known to be on the disk.
	synced atomic.Uint64

	mu       sync.Mutex
	schedule *schedule
}

// Append applies stages of changes in one batch with b. Each stage is sent
// after the one before it, and each version after its inode's earlier entries.
func (j *Journal) Append(b *store.Batch, stages [][]Change) error {
	j.appendTurn <- struct{}{}
	defer func() { <-j.appendTurn }()
	j.mu.Lock()
	first, records := j.schedule.last+1, j.schedule.versionRecords(stages)
	j.mu.Unlock()
	for i, r := range records {
		b.Set(key(first+uint64(i)), wire.Encode(r))
		if r.Adopts != nil {
			b.Delete(store.Drafts.Key(r.Adopts[:]))
		}
	}
	if err := j.cfg.Store.Apply(b); err != nil {
		return err
	}
	defer j.Appended.Fire()
	j.mu.Lock()
	defer j.mu.Unlock()
	if j.schedule.appended(first, records, time.Now()); !j.schedule.lingering {
		j.bell.Ring()
	}
	return nil
}

// AppendBlocks adds CHBs that a later version of an inode will link. Those of a directory are vital.
func (j *Journal) AppendBlocks(id pkb.ID, blocks []chb.Block, vital bool) error {
	if len(blocks) == 0 {
		return nil
	}
	records := blockRecords(id, blocks, vital)
	// The numbers are taken first, so that other inodes' versions needn't wait for this write to the disk.
	j.appendTurn <- struct{}{}
	j.mu.Lock()
	first := j.schedule.reserve(len(records))
	j.mu.Unlock()
	<-j.appendTurn

	b, data := store.Batch{Vital: vital}, map[uint64][]chb.Block{}
	for i, r := range records {
		b.Set(key(first+uint64(i)), wire.Encode(r))
		data[first+uint64(i)] = r.data
	}
	if err := j.cfg.DHT.Blocks().Retain(&b, data); err != nil {
		return err
	}
	j.mu.Lock()
	defer j.mu.Unlock()
	j.schedule.appended(first, records, time.Now())
	j.bell.Ring()
	return nil
}

// Reopened says that a file's next blocks may be nothing like its last.
func (j *Journal) Reopened(id pkb.ID) { j.schedule.histories.Remove(id) }

// LastSeq returns the number of the latest entry.
func (j *Journal) LastSeq() uint64 {
	j.mu.Lock()
	defer j.mu.Unlock()
	return j.schedule.last
}

// LastVersionSeq returns the number of an inode's last version, or 0. The blocks above it belong to a file that is still open.
func (j *Journal) LastVersionSeq(id pkb.ID) uint64 {
	j.mu.Lock()
	defer j.mu.Unlock()
	return j.schedule.queues[id].lastVersion()
}

// Latest returns the last version of an inode in the journal, signed, or nil.
func (j *Journal) Latest(id pkb.ID) (*pkb.Version, error) {
	v, err := j.version(j.LastVersionSeq(id))
	if v == nil || err != nil {
		return nil, err
	}
	one := []*pkb.Version{v}
	if err := j.cfg.Sign(one); err != nil {
		return nil, err
	}
	return one[0], nil
}
