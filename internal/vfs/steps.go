package vfs

import (
	"context"

	"golang.org/x/sync/errgroup"

	"p2pfs/inode"
)

const (
	gatherWidth = 16  // steps at a time
	pageItems   = 256 // entries or versions in memory at a time
)

// step runs one part of long work, with a deadline of its own.
func step[T any](ctx context.Context, work func(context.Context) (T, error)) (T, error) {
	ctx, cancel := bounded(ctx)
	defer cancel()
	return work(ctx)
}

// gather runs a step for each item, several at a time, until one fails.
func gather[In, Out any](ctx context.Context, items []In, work func(context.Context, In) (Out, error)) ([]Out, error) {
	return gatherLong(ctx, items, func(ctx context.Context, it In) (Out, error) {
		return step(ctx, func(ctx context.Context) (Out, error) { return work(ctx, it) })
	})
}

// gatherLong is gather for work that bounds its own steps.
func gatherLong[In, Out any](ctx context.Context, items []In, work func(context.Context, In) (Out, error)) ([]Out, error) {
	out := make([]Out, len(items))
	group, running := errgroup.WithContext(ctx)
	group.SetLimit(gatherWidth)
	for i, it := range items {
		group.Go(func() (err error) {
			if err = running.Err(); err == nil {
				out[i], err = work(running, it)
			}
			return err
		})
	}
	return out, group.Wait()
}

// eachPage visits all of a directory's entries.
func (v *Volume) eachPage(ctx context.Context, dir *inode.Inode, visit func([]inode.Listed) error) error {
	for after := ""; ; {
		page, err := step(ctx, func(ctx context.Context) ([]inode.Listed, error) { return dir.List(ctx, v.io(), after, pageItems) })
		if err != nil || len(page) == 0 {
			return err
		}
		if after, err = page[len(page)-1].Name, visit(page); err != nil {
			return err
		}
	}
}
