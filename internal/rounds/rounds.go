// Package rounds sizes the steps in which background work fetches. It is a leaf.
package rounds

import (
	"cmp"
	"time"
)

const (
	// Chunks is the most blocks in a round: half of the requests that may be in flight to one member.
	Chunks = 64

	// Slack is about how long a round keeps the link busy, beyond its round trip.
	Slack                             = 200 * time.Millisecond
	firstRound, leastRound, mostRound = 512 << 10, 32 << 10, 8 << 20
	roundGrowth                       = 8
)

// Window sizes the rounds in which background work fetches, so that a call that
// needs the link finds little in its way. Its zero value knows nothing of the link.
type Window struct{ bytes int }

// Bytes returns the size of the next round.
func (w *Window) Bytes() int { return cmp.Or(w.bytes, firstRound) }

// Fit is told how much longer than a round trip some bytes took.
func (w *Window) Fit(bytes int, took time.Duration) {
	fits := int(int64(bytes) * int64(Slack) / int64(max(took, Slack/roundGrowth)))
	if took > Slack {
		w.bytes = max(fits, w.Bytes()/roundGrowth, leastRound)
	} else {
		w.bytes = min(max(fits, w.Bytes()), mostRound)
	}
}
