package walk

import (
	"testing"
	"testing/synctest"
	"time"

	"p2pfs/sim/topology"
)

var far = Setting{Seed: 1, Files: 1000, Link: topology.Link{Delay: 25 * time.Millisecond}}

func TestAColdWalkMeetsItsGoal(t *testing.T) {
	for c, goal := range map[Case]float64{{List, Flat, 1000}: 10, {Grep, Thin, 1000}: 100, {Grep, Bushy, 20_000}: 100} {
		synctest.Test(t, func(t *testing.T) {
			if cost, err := far.Cold(t.Context(), c); err != nil || cost.RoundTrips > goal {
				t.Errorf("%v took %.1f round trips, and may take %g: %v", c, cost.RoundTrips, goal, err)
			}
		})
	}
}
