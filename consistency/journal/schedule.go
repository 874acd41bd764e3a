package journal

import (
	"slices"
	"time"

	"p2pfs/block/pkb"
	"p2pfs/internal/lru"
)

const (
	// The bytes of blocks in flight follow the link's speed, so that a batch ends every second or two.
	minWindow, maxWindow = 256 << 10, 12 << 20

	historyBytes = 256 << 10 // of memory for all probe histories
)

// schedule is the state machine that decides what is sent when. Its events are new
// entries, the outcomes of batches, retry and discard; next returns the batches to send.
type schedule struct {
	last     uint64 // the number of the latest entry
	versions map[uint64]*entry
	queues   map[pkb.ID]*queue
	due      []*queue // those whose next version may be able to go
	// New blocks go before old ones, and a small file's before a large one's, so that a backlog doesn't hold up today's work.
	fresh, old lane
	recent     []*entry // those of this run that haven't been tried, and some that have, oldest first
	histories  *lru.Cache[pkb.ID, *probeHistory]
	corked     map[pkb.ID][]*entry // the blocks that are held back for each inode
	ready      []*batch            // that uncork has made
	round      int                 // counts the retries of all entries

	inMemory int   // bytes of data
	bytes    int   // of all entries
	total    int64 // bytes ever added
	unsent   int   // entries

	inFlight     inFlight
	window       int       // the bytes of blocks that may be in flight
	waiters      int       // calls that wait for an entry
	keepers      int       // calls of KeepAll that are under way
	lingering    bool      // versions are due, and wait for more
	lingerUntil  time.Time // when the next batch of versions may go, if nobody waits
	probesRemote bool      // the last probe went to other nodes
	reused       int       // how many more bytes the replicas have lately had than lacked
	progressed   time.Time // when bulk data last reached another node
}

type inFlight struct {
	versions, probes int // batches
	bytes            int // of blocks
	express          bool
}

func newSchedule() *schedule {
	return &schedule{
		versions: map[uint64]*entry{}, queues: map[pkb.ID]*queue{}, corked: map[pkb.ID][]*entry{},
		histories: lru.New[pkb.ID, *probeHistory](historyBytes), window: 4 * minWindow,
	}
}

// reserve returns the first of count numbers for new entries.
func (s *schedule) reserve(count int) uint64 {
	s.last += uint64(count)
	return s.last - uint64(count) + 1
}

// versionRecords returns the records for stages of changes, which take the numbers after s.last.
func (s *schedule) versionRecords(stages [][]Change) (records []record) {
	var before []uint64
	for _, stage := range stages {
		var these []uint64
		for _, c := range stage {
			r := record{ID: c.Version.ID, Version: c.Version.Raw, After: before, Review: c.Review, Adopts: c.Adopts, first: c.First}
			if c.Follows != nil {
				if r.Follows = s.queues[*c.Follows].lastVersion(); r.Follows != 0 {
					r.After = append(slices.Clip(before), r.Follows)
				}
			}
			records = append(records, r)
			these = append(these, s.last+uint64(len(records)))
		}
		if len(these) > 0 {
			before = these
		}
	}
	return records
}

// appended takes new records of versions, or of one inode's blocks, that are stored under the numbers from first on.
func (s *schedule) appended(first uint64, records []record, now time.Time) {
	var history *probeHistory
	if len(records) > 0 && records[0].data != nil && !records[0].Vital {
		history = s.planProbe(records)
	}
	for i, r := range records {
		s.add(first+uint64(i), r, history, now)
		if r.data == nil {
			if h, known := s.histories.Get(r.ID); known {
				h.synced = true
			}
		}
	}
}

// planProbe returns the history that will record the answer about a file's new blocks, or nil if they go without a probe.
func (s *schedule) planProbe(records []record) *probeHistory {
	size := 0
	for _, r := range records {
		size += r.size()
	}
	if size < largeBytes {
		return nil
	}
	h, known := s.histories.Get(records[0].ID)
	if !known {
		h = new(probeHistory)
		s.histories.Put(records[0].ID, h, 0)
	}
	synced := h.synced
	if h.synced = false; synced && h.skip > 0 {
		h.skip--
		return nil
	}
	return h
}

// add takes an entry that was made at a time, or at the zero time one from the disk.
func (s *schedule) add(seq uint64, r record, history *probeHistory, made time.Time) {
	q := s.queues[r.ID]
	if q == nil {
		q = &queue{id: r.ID}
		s.queues[r.ID] = q
	}
	e := &entry{seq: seq, queue: q, size: r.size(), made: made, review: r.Review, private: r.first, blocks: r.Blocks, data: r.data, vital: r.Vital}
	e.history, e.probe = history, history != nil || e.size >= largeBytes && made.IsZero()
	s.last, s.total, s.bytes = max(s.last, seq), s.total+int64(e.size), s.bytes+e.size
	if made.IsZero() {
		q.behind = true
		s.setUnsent(e, e.isBlocks())
	} else {
		s.trimRecent()
		s.recent = append(s.recent, e)
	}
	switch {
	case e.data != nil:
		q.blocks, s.inMemory = append(q.blocks, e), s.inMemory+e.size
		if !s.holdBack(e) {
			s.fresh.add(e)
		}
	case e.isBlocks():
		q.blocks = append(q.blocks, e)
		s.old.add(e)
	default:
		if r.Adopts != nil {
			s.adopt(q, s.queues[*r.Adopts])
		}
		for _, seq := range r.After {
			if first := s.versions[seq]; first != nil {
				e.after, first.followers = append(e.after, first), append(first.followers, q)
				first.linked = first.linked || seq == r.Follows
			}
		}
		q.versions, s.versions[seq] = append(q.versions, e), e
		s.wake(q)
	}
}

// adopt moves the blocks of a draft to an inode's queue, so that its next version follows them. Their records
// stay as they are: loading the version's record moves them again.
func (s *schedule) adopt(q, draft *queue) {
	if draft == nil || draft == q {
		return
	}
	for _, e := range draft.blocks {
		e.queue, e.adopted = q, true
	}
	q.blocks, q.behind, draft.blocks = append(q.blocks, draft.blocks...), q.behind || draft.behind, nil
	s.revisit(draft)
}

// holdBack reports whether it has kept a new entry of blocks for its inode's uncork.
func (s *schedule) holdBack(e *entry) bool {
	held, corked := s.corked[e.queue.id]
	size := e.size
	for _, o := range held {
		size += o.size
	}
	if corked = corked && !e.probe && size < largeBytes; corked {
		s.corked[e.queue.id] = append(held, e)
	}
	return corked
}

func (s *schedule) setUnsent(e *entry, unsent bool) {
	if unsent && !e.unsent {
		s.unsent++
	} else if e.unsent && !unsent {
		s.unsent--
	}
	e.unsent = unsent
}

// evict drops an entry's blocks from memory.
func (s *schedule) evict(e *entry) {
	if e.data != nil {
		e.data, s.inMemory = nil, s.inMemory-e.size
	}
}

// finish ends an entry. The caller takes it out of its queue.
func (s *schedule) finish(e *entry) {
	s.evict(e)
	s.setUnsent(e, false)
	delete(s.versions, e.seq)
	e.state, e.after, s.bytes = done, nil, s.bytes-e.size
}

func (s *schedule) wake(queues ...*queue) {
	for _, q := range queues {
		if !q.due {
			q.due, s.due = true, append(s.due, q)
		}
	}
}

// revisit wakes a queue that has changed, or drops it if it is empty.
func (s *schedule) revisit(q *queue) {
	if len(q.blocks)+len(q.versions) > 0 {
		s.wake(q)
	} else if s.queues[q.id] == q {
		delete(s.queues, q.id)
	}
}

// stick stops a queue at its next version, and tells all that wait for that or for a later one.
func (s *schedule) stick(q *queue, refused error) {
	q.versions[q.next].state, q.versions[q.next].refused = stuck, refused
	for _, later := range q.versions[q.next:] {
		s.wake(later.followers...)
	}
}

func (s *schedule) anyQueue(match func(*queue) bool) bool {
	for _, q := range s.queues {
		if match(q) {
			return true
		}
	}
	return false
}

// trimRecent drops the oldest entries, up to the first that still has to be tried.
func (s *schedule) trimRecent() {
	for len(s.recent) > 0 && s.recent[0].tried() {
		s.recent = s.recent[1:]
	}
}

// lagging reports whether too many entries wait to be tried, or one has for a second. Of bulk data only own counts.
func (s *schedule) lagging(own []pkb.ID, now time.Time) bool {
	const most = 4096 // entries
	if s.trimRecent(); len(s.recent) >= most {
		if s.recent = slices.DeleteFunc(s.recent, (*entry).tried); len(s.recent) >= most {
			return true
		}
	}
	for _, e := range s.recent {
		if now.Sub(e.made) < time.Second {
			break
		}
		if !e.tried() && (!e.queue.bulky() || slices.Contains(own, e.queue.id)) {
			return true
		}
	}
	return false
}

// hasRoom reports whether a writer of an inode may add more blocks to those that wait in memory.
// It may run ahead by another window during probes, so new data flows as fast as it would without them.
func (s *schedule) hasRoom(id pkb.ID) bool {
	limit := s.window
	if s.probesRemote {
		limit += max(s.window, s.reused)
	}
	return s.inMemory <= limit || s.inMemory <= maxWindow && !s.queues[id].bulky()
}
