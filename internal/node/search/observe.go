package search

import (
	"context"

	"p2pfs/internal/node/job"
)

// Observe brings the index up to date, and passes every inode to each. From then until stop, changed gets every
// change that Refresh or a search makes, one at a time. It replaces any earlier observer. progress may be nil.
func (x *Index) Observe(ctx context.Context, progress func(string), each func(State) error, changed func(Change)) (stop func(), err error) {
	unlock, err := x.update(ctx, job.NewMeter(progress, quietFor), new(Caveats))
	if err != nil {
		return nil, err
	}
	defer unlock()
	err = x.scan(ctx, func(p *page) (err error) {
		for i := 0; i < len(p.entries) && err == nil; i++ {
			err = each(p.entries[i].state())
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	x.observer.Store(&changed)
	return func() { x.observer.CompareAndSwap(&changed, nil) }, nil
}

// Refresh brings the index up to date, and says what may be missing from it.
func (x *Index) Refresh(ctx context.Context) (c Caveats, err error) {
	unlock, err := x.update(ctx, job.NewMeter(nil, 0), &c)
	if err == nil {
		unlock()
	}
	return c, err
}
