package daemon

import (
	"context"
	"sync"

	"p2pfs/internal/daemon/control"
	"p2pfs/internal/errs"
)

// ErrTemporary refuses what would have to outlast a temporary node.
var ErrTemporary = errs.New(errs.Busy, "this home's node runs only for a Go program, or for a command such as put or watch: try again when that has ended")

// holds counts who uses a temporary node, and stops it with the last. Its zero value counts the command that has started the node.
type holds struct {
	mu     sync.Mutex
	others int
}

// add fails once life has ended.
func (h *holds) add(life context.Context) error {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.others++
	return checkRunning(life)
}

// drop calls end if it is the last hold, and reports whether some are left.
func (h *holds) drop(end func()) (left bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.others--; h.others < 0 {
		end()
	}
	return h.others >= 0
}

// handler answers control.Hold.
func (h *holds) handler(life context.Context, end func()) control.StreamHandler[control.None, control.None] {
	return func(ctx context.Context, none control.None, _ control.Progress) (func() (control.None, error), error) {
		err := h.add(life)
		context.AfterFunc(ctx, func() { h.drop(end) })
		return func() (control.None, error) {
			select {
			case <-ctx.Done():
			case <-life.Done():
			}
			return none, context.Canceled
		}, err
	}
}
