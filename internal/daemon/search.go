package daemon

import (
	"context"
	"errors"
	"io"
	"os"
	"syscall"

	"p2pfs/internal/daemon/control"
	"p2pfs/internal/errs"
	"p2pfs/internal/node/search"
	"p2pfs/internal/vfs"
	"p2pfs/internal/vfs/history"
)

func (f files) search(ctx context.Context, index *search.Index, r control.SearchRequest, progress control.Progress) (out control.SearchReply, err error) {
	var like *search.Probe
	if len(r.Similar) > 0 {
		if like, err = f.probe(ctx, index, r.Similar, progress); err != nil {
			return out, about(r.Similar, err)
		}
	}
	l := located{top: f.mounts.top()}
	if r.Mount = l.top; r.FromTop {
		l.top = control.VolumeTop
	}
	if out.Result, err = index.Search(ctx, r.Request, like, progress); errors.As(err, &out.Mistake) {
		return out, nil
	} else if err != nil {
		return out, err
	}
	for i := range out.Matches {
		m := &out.Matches[i]
		m.Path = l.shown(m.VolumePath)
		m.PathBytes = control.PathBytes(m.Path)
	}
	return out, nil
}

// statPath returns what a path in a mount stands for, and a view of the volume as that mount shows it.
func statPath(ctx context.Context, v *vfs.Volume, l located) (fs *vfs.FS, attr vfs.Attr, err error) {
	if !l.at.IsZero() {
		if v, err = history.Of(v).At(ctx, l.at); err != nil {
			return nil, attr, err
		}
	}
	fs = v.FS(vfs.Options{})
	attr, err = fs.StatPath(ctx, l.path)
	return fs, attr, err
}

// probe reads a file of the volume directly, as a node that waits for its own mount can't be stopped.
func (f files) probe(ctx context.Context, index *search.Index, path []byte, progress control.Progress) (*search.Probe, error) {
	l, err := f.mounts.locate(path)
	if err != nil {
		return probeOutside(ctx, index, string(path), progress)
	}
	v, err := f.node.Volume()
	if err != nil {
		return nil, err
	}
	fs, attr, err := statPath(ctx, v, l)
	switch {
	case err != nil:
		return nil, err
	case attr.Mode&vfs.TypeMask != vfs.TypeFile:
		return nil, search.ErrNoFile
	case l.at.IsZero():
		return index.ProbeInode(ctx, attr.ID, progress)
	}
	file, err := fs.Open(ctx, attr.ID, vfs.OpenFlags{})
	if err != nil {
		return nil, err
	}
	defer func() { _ = file.Release(ctx) }() // it wrote nothing
	return index.ProbeReader(ctx, io.NewSectionReader(volumeFile{ctx, file}, 0, attr.Size), progress)
}

type volumeFile struct {
	ctx  context.Context
	file *vfs.File
}

func (f volumeFile) ReadAt(p []byte, offset int64) (int, error) {
	n, err := f.file.Read(f.ctx, p, offset)
	if err == nil && n < len(p) {
		err = io.EOF
	}
	return n, err
}

func probeOutside(ctx context.Context, index *search.Index, path string, progress control.Progress) (*search.Probe, error) {
	file, err := os.OpenFile(path, os.O_RDONLY|syscall.O_NONBLOCK, 0) // a FIFO would wait for a writer
	if failed, ok := err.(*os.PathError); ok {                        //nolint:errorlint // OpenFile returns it bare
		return nil, errs.New(errs.Invalid, "the node can't open it: %v", failed.Err)
	}
	defer file.Close()
	if info, err := file.Stat(); err != nil || !info.Mode().IsRegular() {
		return nil, search.ErrNoFile
	}
	return index.ProbeReader(ctx, file, progress)
}

func (f files) tag(ctx context.Context, v *vfs.Volume, r control.TagRequest, _ control.Progress) ([]control.Tagged, error) {
	out := make([]control.Tagged, len(r.Paths))
	for i, path := range r.Paths {
		l, err := f.mounts.locate(path)
		if err == nil {
			out[i].Tags, err = retag(ctx, v, l, r)
			err = about(path, err)
		}
		if ctx.Err() != nil {
			return nil, ctx.Err()
		}
		if err != nil {
			out[i] = control.Tagged{Failure: err.Error()}
		}
	}
	return out, nil
}

func retag(ctx context.Context, v *vfs.Volume, l located, r control.TagRequest) ([]string, error) {
	fs, attr, err := statPath(ctx, v, l)
	if err != nil {
		return nil, err
	}
	return fs.Retag(ctx, attr.ID, r.Add, r.Remove)
}

func listTags(ctx context.Context, index *search.Index, _ control.None, progress control.Progress) (search.TagList, error) {
	return index.Tags(ctx, progress)
}
