// Package treecopy copies files and trees between this machine and the volume, as cp -a does, and skips what is
// unchanged. It imports pathfs, and the mounts' rules for names that a system can't have.
//
// One copier serves both directions, through the interface side. target.go decides where each source goes,
// walk.go goes through the directories, and batch.go copies what is in them.
package treecopy

import (
	"context"

	"p2pfs/internal/pathfs"
)

// Put copies local sources to a path of a view. It returns once other nodes would see them; pathfs.FS.Sync waits for a majority.
//
// If dest is a directory, each source goes into it. But a source that ends in "." stands for its contents, and
// a directory that was made as the copy of a single source with the same name is brought up to date. So a copy can be repeated.
//
// It tells the report of each path that fails, and goes on. It returns an error only if it has had to stop.
func Put(ctx context.Context, view *pathfs.FS, sources []string, dest string, r *Report) error {
	return run(ctx, local{r.warn}, volume{view}, sources, dest, r)
}

// Get is Put in the other direction. It follows no symlink below dest.
func Get(ctx context.Context, view *pathfs.FS, sources []string, dest string, r *Report) error {
	return run(ctx, volume{view}, local{r.warn}, sources, dest, r)
}

func run(ctx context.Context, from, to side, sources []string, dest string, r *Report) error {
	ctx, stop := context.WithCancelCause(ctx)
	defer stop(nil)
	if err := newCopier(from, to, r, stop).copyAll(ctx, sources, dest); err != nil {
		return err
	}
	return context.Cause(ctx)
}
