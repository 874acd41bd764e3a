package local

import (
	"context"
	"slices"
	"sync/atomic"

	"p2pfs/internal/errs"
	"p2pfs/internal/syncutil"
)

var errFenced = errs.New(errs.Unreachable, "this replica has caught up for a collection since the guest checked its links")

// Fence keeps out those versions of guests whose links a collection may have dropped.
//
// A collection asks no guest what it uses. Instead a replica's token changes whenever it catches up, and it takes
// a guest's version only with the current one. A guest that has read a token, and has then stamped all that a
// version links, is thus covered by that replica's watermark. It is safe for concurrent use.
type Fence struct {
	token  atomic.Uint64
	writes syncutil.InFlight
}

// Start sets the first token to a number that no earlier run of this node has had.
func (f *Fence) Start(run uint64) { f.token.Store(run) }

// Token returns the current token.
func (f *Fence) Token() uint64 { return f.token.Load() }

// Enter begins a guest's write, if it has the current token among others. Unless it fails, end must follow the write.
func (f *Fence) Enter(tokens []uint64) (end func(), err error) {
	end = f.writes.Begin()
	if !slices.Contains(tokens, f.Token()) {
		end()
		return nil, errFenced
	}
	return end, nil
}

// Raise changes the token, and waits for the writes under the last one.
func (f *Fence) Raise(ctx context.Context) error {
	f.token.Add(1)
	return f.writes.Wait(ctx)
}
