package gofuse

import "sync/atomic"

// A reply to READDIRPLUS may have the result of each name's lookup, which saves a program such as ls -l or rm -r
// a request for each file. For one that only lists, that would be work and memory for nothing. So each
// lookup of a file, by the thread that has opened its directory, earns so many lookups in listings.
const (
	earnedPerLookup, maxEarned = 64, 1024
	// relistCost is charged for the requests that replace a listing which the kernel has cached.
	relistCost = 4
)

// earned is how many lookups a mount's listings may still include.
type earned struct{ count atomic.Int64 }

func (e *earned) add()              { e.count.Store(min(e.count.Load()+earnedPerLookup, maxEarned)) }
func (e *earned) spend(count int64) { e.count.Add(-count) }
func (e *earned) left() bool        { return e.count.Load() > 0 }
