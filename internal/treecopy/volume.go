package treecopy

import (
	"context"
	"errors"
	"io/fs"
	"iter"
	"maps"
	"path"
	"slices"
	"strings"

	"p2pfs/internal/pathfs"
)

// volume is the volume as a side.
type volume struct{ *pathfs.FS }

func (volume) show(path string) string {
	if path == "." {
		return ":/"
	}
	return ":/" + strings.TrimPrefix(path, "./")
}

func (volume) split(p string) (dir, name string) { return path.Split(p) }

func (volume) join(dir, name string) (string, error) {
	if dir == "" {
		return name, nil
	}
	return strings.TrimRight(dir, "/") + "/" + name, nil
}

func (v volume) stat(ctx context.Context, path string, follow bool) (e entry, err error) {
	if follow {
		e.Info, err = v.Stat(ctx, path)
	} else {
		e.Info, err = v.Lstat(ctx, path)
	}
	return e, err
}

func (v volume) list(ctx context.Context, dir string) iter.Seq2[entry, error] {
	return func(yield func(entry, error) bool) {
		v.List(ctx, dir)(func(info pathfs.Info, err error) bool { return yield(entry{Info: info}, err) })
	}
}

func (v volume) xattrs(ctx context.Context, path string, e entry) (map[string][]byte, error) {
	if !e.HasXattrs {
		return nil, nil
	}
	return v.Xattrs(ctx, path)
}

func (v volume) read(ctx context.Context, path string) ([]byte, entry, error) {
	data, info, err := v.ReadFile(ctx, path)
	return data, entry{Info: info}, err
}

// version never changes.
type version struct{ *pathfs.File }

func (version) verify() error { return nil }

func (v volume) open(ctx context.Context, path string) (reader, entry, error) {
	f, err := v.OpenVersion(ctx, path)
	if err != nil {
		return nil, entry{}, err
	}
	return version{f}, entry{Info: f.Opened}, nil
}

// make is content with a directory that another command has just made.
func (v volume) make(ctx context.Context, path string, node pathfs.Node) error {
	err := v.Make(ctx, path, node)
	if node.Mode.IsDir() && errors.Is(err, fs.ErrExist) {
		if info, failed := v.Lstat(ctx, path); failed == nil && info.Mode.IsDir() {
			return nil
		}
	}
	return err
}

func (v volume) store(ctx context.Context, files []*whole) {
	var ready []*whole
	var puts []pathfs.Whole
	for _, w := range files {
		put := pathfs.Whole{Path: w.path, Data: w.data, Perm: *w.Mode, Change: w.Change, Xattrs: w.xattrs}
		if w.fill != nil {
			if put.Draft, w.err = v.NewDraft(ctx); w.err != nil {
				continue
			}
			defer put.Draft.Close()
			if w.err = fillDraft(ctx, put.Draft, w); w.err != nil {
				continue
			}
		}
		ready, puts = append(ready, w), append(puts, put)
	}
	for i, result := range v.Put(ctx, puts...) {
		ready[i].err = result.Err
	}
}

func fillDraft(ctx context.Context, draft *pathfs.Draft, w *whole) error {
	err := w.fill(func(p []byte, offset int64) error {
		_, err := draft.WriteAt(ctx, p, offset)
		return err
	})
	if err != nil {
		return err
	}
	return draft.Truncate(ctx, w.source.Size)
}

func (v volume) setAttrs(ctx context.Context, path string, a attrs) error {
	if len(a.xattrs) > 0 && a.Mode != nil { // it may be read-only now
		if err := v.LSetAttr(ctx, path, pathfs.Change{Mode: new(*a.Mode | ownerWrites)}); err != nil {
			return err
		}
	}
	for _, name := range slices.Sorted(maps.Keys(a.xattrs)) {
		if err := v.SetXattr(ctx, path, name, a.xattrs[name]); err != nil {
			return err
		}
	}
	return v.LSetAttr(ctx, path, a.Change)
}

func (v volume) link(ctx context.Context, path, to string) error { return v.Link(ctx, path, to) }

func (v volume) rename(ctx context.Context, from, to string) error {
	return v.Rename(ctx, from, to, pathfs.RenameOptions{})
}

func (v volume) remove(ctx context.Context, path string) error { return v.Remove(ctx, path) }

func (v volume) mark(ctx context.Context, dir, name string) error {
	return v.SetXattr(ctx, dir, markXattr, []byte(name))
}

func (v volume) markOf(ctx context.Context, dir string) (string, error) {
	all, err := v.Xattrs(ctx, dir)
	return string(all[markXattr]), err
}

func (volume) finishMark(string) {}
