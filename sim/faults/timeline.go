package faults

import (
	"fmt"
	"slices"
	"time"
)

// faultKind is a kind of fault, as far as the promises tell them apart.
type faultKind string

const (
	stopped   faultKind = "stopped"
	killed    faultKind = "killed"
	crashed   faultKind = "crashed"
	destroyed faultKind = "destroyed"
	parted    faultKind = "parted" // no message passes between the sides
	flaky     faultKind = "flaky"  // some don't, or are late, or pass one way only
	lying     faultKind = "lying"
	skewed    faultKind = "skewed"
	joining   faultKind = "joining"
	full      faultKind = "full"    // a machine's disk
	crowded   faultKind = "crowded" // the pool may be full
	rotten    faultKind = "rotten"  // some of a machine's copies are damaged
)

// leaves is the note of the event in which a member hands its data over, and takes no more changes.
const leaves = "leaves"

// event is one fault from its start to its end.
type event struct {
	kind     faultKind
	from, to time.Duration
	machines []int // that it strikes; for a network's fault, one of the two sides
	note     string
}

func (e *event) String() string {
	return fmt.Sprintf("%s ----- %s %v %s", interval(e.from, e.to), e.kind, e.machines, e.note)
}

func (e *event) during(from, to time.Duration) bool { return e.from <= to && e.to >= from }

func (e *event) affects(m int) bool { return slices.Contains(e.machines, m) }

func (e *event) outage() bool {
	return e.kind == stopped || e.kind == killed || e.kind == crashed || e.kind == destroyed
}

func (e *event) lacksSpace() bool { return e.kind == full || e.kind == crowded }

// hides reports whether e may keep m from getting a good answer of peer.
func (e *event) hides(peer, m int) bool {
	if e.kind == parted || e.kind == flaky {
		return e.affects(peer) != e.affects(m)
	}
	if e.kind == rotten {
		return e.affects(peer)
	}
	return peer != m && e.affects(peer) && (e.outage() || e.kind == lying || e.kind == joining)
}

// timeline is what the simulator did to a volume. The promises' exceptions are
// judged by it, never by what a node says of itself.
type timeline struct {
	machines int // joiners included
	copies   int // of each key, at the start; joins only add to it
	strict   bool
	routed   bool
	pinners  []int // the machines that have pinnedDir pinned
	events   []*event
	// uploads has, by machine, when its large requests were answered while messages were being lost or delayed.
	uploads map[int][]time.Duration
}

func (t *timeline) happened(from, to time.Duration, match func(*event) bool) bool {
	return slices.ContainsFunc(t.events, func(e *event) bool { return e.during(from, to) && match(e) })
}

// hidden returns how many peers m may have missed at some time of a span.
func (t *timeline) hidden(m int, from, to time.Duration) (count int) {
	for peer := range t.machines {
		if t.happened(from-noticeLimit, to, func(e *event) bool { return e.hides(peer, m) }) {
			count++
		}
	}
	return count
}

// degraded reports whether m may have lacked a majority of some key during a span.
func (t *timeline) degraded(m int, from, to time.Duration) bool {
	if t.routed && t.machines > t.copies { // a lookup that misses one replica takes another member for it
		return t.hidden(m, from, to) > 0
	}
	return t.hidden(m, from, to) > (t.copies-1)/2
}

// hadMajority reports whether an operation that succeeded must have heard from majorities.
func (t *timeline) hadMajority(o *op) bool { return t.strict || !t.degraded(o.machine, o.start, o.end) }

// healthy reports whether m was up, and not degraded, all through a span.
func (t *timeline) healthy(m int, from, to time.Duration) bool {
	return !t.degraded(m, from, to) && !t.happened(from, to, func(e *event) bool { return e.outage() && e.affects(m) })
}

// recovered returns when m had first been healthy for long enough to send all that it had at a time.
func (t *timeline) recovered(m int, since time.Duration) time.Duration {
	first := forever
	try := func(from time.Duration) {
		if from >= since && t.healthy(m, from, from+catchUpLimit) && !t.happened(from, from+catchUpLimit, (*event).lacksSpace) {
			first = min(first, from+catchUpLimit)
		}
	}
	try(since)
	for _, e := range t.events {
		try(e.to + 1)
		try(e.to + noticeLimit + 1)
	}
	return first
}

// wiped returns when m next lost what it hadn't synced to its disk, unless a clean stop came first.
func (t *timeline) wiped(m int, since time.Duration) time.Duration {
	for _, e := range t.events {
		switch {
		case e.from < since || !e.affects(m):
		case e.kind == stopped:
			return forever
		case e.kind == crashed || e.kind == destroyed:
			return e.from
		}
	}
	return forever
}

// apart reports whether nothing could pass between two machines all through a span.
func (t *timeline) apart(a, b int, from, to time.Duration) bool {
	return t.happened(from, to, func(e *event) bool { return e.kind == parted && e.hides(a, b) && e.from < from && e.to > to })
}

const (
	// noticeLimit is how long a node may hold a peer to be down after it has come
	// back: a ping that was under way, and a round of heartbeats.
	noticeLimit = 10 * time.Second
	// sendLimit is how long a healthy writer may keep a change to itself.
	sendLimit = 5 * time.Second
	// catchUpLimit is how long a writer that has come back may take to send its journal.
	catchUpLimit = 15 * time.Second
)
