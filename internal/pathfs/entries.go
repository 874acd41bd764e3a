package pathfs

import (
	"context"
	"fmt"
	"iter"
	"path"

	"p2pfs/internal/errs"
)

// Entries lists a whole directory, as ReadDir does. An entry that can't be described ends it with an error, so no listing is short.
func (f *FS) Entries(ctx context.Context, dir string) iter.Seq2[Info, error] {
	return func(yield func(Info, error) bool) {
		for after := ""; ; {
			page, err := f.ReadDir(ctx, dir, after, 0)
			if err != nil {
				yield(Info{}, err)
			}
			if len(page) == 0 {
				return
			}
			for _, e := range page {
				if after = e.Info.Name; e.Err != nil {
					yield(e.Info, fmt.Errorf("%q: %w", after, e.Err))
					return
				} else if !yield(e.Info, nil) {
					return
				}
			}
		}
	}
}

// Below calls visit for all that is below a directory, each directory before its entries, until the first error.
// It follows no symlink there, and passes over a directory that has gone before any of it was listed.
func (f *FS) Below(ctx context.Context, dir string, visit func(path string, info Info) error) error {
	return f.below(ctx, dir, false, visit)
}

func (f *FS) below(ctx context.Context, dir string, mayBeGone bool, visit func(string, Info) error) error {
	for info, err := range f.Entries(ctx, dir) {
		if mayBeGone && errs.KindOf(err) == errs.NotExist {
			return nil
		} else if mayBeGone = false; err != nil {
			return err
		}
		at := path.Join(dir, info.Name)
		if err = visit(at, info); err == nil && info.Mode.IsDir() {
			err = f.below(ctx, at, true, visit)
		}
		if err != nil {
			return err
		}
	}
	return nil
}
