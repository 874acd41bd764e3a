package faults

import (
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"p2pfs/internal/await"
	"p2pfs/internal/gc"
)

// collect has machines leave marks and reclaim space, with no retention and no grace, while all else goes on.
func (r *run) collect(ctx context.Context, random *rand.Rand) {
	for await.Sleep(ctx, upTo(random, pick(random, time.Second, 8*time.Second))) == nil {
		p := pick(random, r.allHosts()...).process.Load()
		if p == nil {
			continue
		}
		// Either may fail under a fault. What counts is that nothing goes that is needed.
		limited, cancel := context.WithTimeout(p.life, callLimit)
		if random.IntN(3) == 0 {
			_ = p.node.Mark(limited)
		} else {
			report, _ := p.node.Collect(limited, gc.Options{}, nil)
			r.freed.Add(int64(report.Blocks + report.Deleted + report.Versions))
		}
		cancel()
	}
}

// lastCollection returns what keeps a healed volume from freeing all that it may.
func (r *run) lastCollection(h *host) error {
	report, err := h.Node().Collect(context.Background(), gc.Options{}, nil)
	if err != nil {
		return fmt.Errorf("gc fails after all has healed: %w", err)
	}
	for _, holder := range report.Holders {
		if !slices.ContainsFunc(r.allHosts(), func(h *host) bool { return h.ID.String() == holder.ID && h.process.Load() == nil }) {
			return fmt.Errorf("after all has healed, gc is held up by %+v", holder)
		}
	}
	return nil
}
