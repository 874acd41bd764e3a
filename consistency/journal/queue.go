package journal

import (
	"cmp"
	"errors"
	"slices"
	"time"

	"p2pfs/block/chb"
	"p2pfs/block/pkb"
	"p2pfs/dht/blockstore"
	"p2pfs/internal/errs"
)

// largeBytes is the fewest bytes of one file that count as bulk data, and are worth a probe.
const largeBytes = 256 << 10

// state is how far an entry has got since the reachable replicas last changed.
type state uint8

const (
	waiting state = iota
	sending
	minority // some replicas have it, and no more can be reached: what waits for it may go
	stuck    // no replica takes it, or it waits for such an entry
	done     // a majority has it, or it was discarded
)

type entry struct {
	seq       uint64
	queue     *queue
	state     state
	refused   error // why it is stuck, unless that is for lack of replicas
	elsewhere bool  // another node has it
	size      int
	made      time.Time // zero if it was loaded

	// These are a version's.
	review    bool
	linked    bool // another inode's version links its blocks
	private   bool // it is a file's first content, which no other node can have got yet
	after     []*entry
	followers []*queue // those with a version that has this one in after

	// These are for blocks.
	blocks  []blockstore.Ref
	data    []chb.Block   // the blocks, until the first try
	vital   bool          // they are a directory's
	adopted bool          // they were a draft's, and a version links them
	probe   bool          // they are worth a probe before they are sent
	history *probeHistory // records the probe's answer
	// reused has those that a majority has said it has, until the next try ends.
	reused      []chb.ID
	reusedBytes int
	// unsent is set while no replica may have the blocks, though versions that link them may have left.
	unsent bool
	// readable is set if the last try left each of the blocks on some replica.
	readable bool
	// abandoned is set on blocks that were discarded in flight. They leave the disk when that ends.
	abandoned bool
}

// probeHistory is what probes have found of a file since it was opened for writing.
type probeHistory struct {
	synced bool // a version has followed its last blocks
	skip   int  // syncs that are left before the next probe
}

func (e *entry) isBlocks() bool { return len(e.blocks) > 0 }

// lacking returns how many bytes of an entry have to be sent.
func (e *entry) lacking() int { return e.size - e.reusedBytes }

// tried reports whether an entry has got as far as it can for now.
func (e *entry) tried() bool {
	return e.state != sending && (e.state != waiting || !e.isBlocks() && e.queue.headIs(stuck))
}

// carried returns the versions that sending e stands for.
func (e *entry) carried() []*entry {
	i, _ := slices.BinarySearchFunc(e.queue.versions, e.seq, func(o *entry, seq uint64) int { return cmp.Compare(o.seq, seq) })
	return e.queue.versions[:i+1]
}

// obstacle returns an entry that the version e has to wait for, a stuck one if there is one.
// It is the whole rule of the order: a version follows its inode's earlier blocks, and the stage before it.
func (e *entry) obstacle() (found *entry) {
	for _, first := range slices.Concat(e.after, e.queue.blocks) {
		if first.seq > e.seq || first.state == minority || first.state == done {
			continue
		}
		// A close that has succeeded must be seen, so its version makes do with the replicas that had room.
		if e.seq <= e.queue.promised && first.readable && errors.Is(first.refused, errs.NoSpace) {
			continue
		}
		if first.queue != e.queue && first.state == waiting && first.queue.headIs(stuck) {
			first = first.queue.head()[0]
		}
		if found = first; first.state == stuck {
			break
		}
	}
	return found
}

// queue is the entries of one inode, oldest first. Each version includes the
// ones before it, so of those that may go, only the last is sent.
type queue struct {
	id       pkb.ID
	blocks   []*entry
	versions []*entry
	next     int // the index of the first version that isn't on a minority
	due      bool
	sending  bool // one batch at a time has a version of it
	withheld bool // no version goes, as they may be discarded
	behind   bool // it has entries from a time when they couldn't get a majority
	// promised is the number of the last version whose close has succeeded without waiting for the replicas.
	promised uint64
}

// head returns the version that goes next, if there is one.
func (q *queue) head() []*entry { return q.versions[q.next:min(q.next+1, len(q.versions))] }

func (q *queue) headIs(s state) bool { return len(q.head()) > 0 && q.head()[0].state == s }

func (q *queue) has(match func(*entry) bool) bool {
	return slices.ContainsFunc(q.blocks, match) || slices.ContainsFunc(q.versions, match)
}

func (q *queue) oldest() uint64 {
	if len(q.versions) == 0 {
		return q.blocks[0].seq
	}
	return q.versions[0].seq
}

// The methods below take a nil queue for an inode that has no entries.

// lastVersion returns the number of the last version, or 0.
func (q *queue) lastVersion() uint64 {
	if q == nil || len(q.versions) == 0 {
		return 0
	}
	return q.versions[len(q.versions)-1].seq
}

// goingAhead returns the numbers of the versions whose successor waits for another inode's version.
func (q *queue) goingAhead() (seqs []uint64) {
	for i := 1; q != nil && i < len(q.versions); i++ {
		if slices.ContainsFunc(q.versions[i].after, func(first *entry) bool { return first.state != minority && first.state != done }) {
			seqs = append(seqs, q.versions[i-1].seq)
		}
	}
	return seqs
}

// bulky reports whether q has blocks of a large file.
func (q *queue) bulky() bool {
	return q != nil && slices.ContainsFunc(q.blocks, func(e *entry) bool { return e.probe || e.size >= largeBytes })
}

// refusal returns why replicas don't take q's entries, if they don't.
func (q *queue) refusal() error {
	if q == nil {
		return nil
	}
	for _, e := range slices.Concat(q.blocks, q.head()) {
		if e.state == stuck && e.refused != nil {
			return e.refused
		}
	}
	return nil
}

// progress reports whether all of q up to seq has got as far as it can for now, and how far that is.
func (q *queue) progress(seq uint64) (over, degraded bool, refused error) {
	if q == nil {
		return true, false, nil
	}
	// A promised version may still go though its blocks are refused, and a recall has to wait for that.
	if (q.headIs(waiting) || q.headIs(sending)) && q.head()[0].seq <= min(seq, q.promised) {
		return false, false, nil
	}
	degraded = q.next > 0 && q.versions[0].seq <= seq
	for _, e := range slices.Concat(q.blocks, q.head()) {
		switch {
		case e.seq > seq:
		case e.state == stuck && e.refused != nil:
			return true, true, e.refused
		case e.state == stuck || e.state == minority:
			degraded = true
		default:
			return false, false, nil
		}
	}
	return true, degraded, nil
}

// lane is entries of blocks that wait to go.
type lane struct{ unprobed, small, large []*entry }

func (l *lane) add(e *entry) {
	switch {
	case e.probe:
		l.unprobed = append(l.unprobed, e)
	case e.size < largeBytes:
		l.small = append(l.small, e)
	default:
		l.large = append(l.large, e)
	}
}
