package pathfs

import (
	"context"
	"iter"
)

// List yields all the entries of a directory, as ReadDir gives them. If the listing itself fails, the last has the error and no name.
func (f *FS) List(ctx context.Context, path string) iter.Seq2[Info, error] {
	return func(yield func(Info, error) bool) {
		for after := ""; ; {
			page, err := f.ReadDir(ctx, path, after, 0)
			if err != nil {
				yield(Info{}, err)
			}
			if len(page) == 0 {
				return
			}
			for _, e := range page {
				if after = e.Info.Name; !yield(e.Info, e.Err) {
					return
				}
			}
		}
	}
}
