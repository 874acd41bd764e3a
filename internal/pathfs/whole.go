package pathfs

import (
	"context"
	"io"
	"io/fs"

	"p2pfs/internal/bufpool"
	"p2pfs/internal/errs"
)

// One request of a Put has up to so many files, and about so many bytes.
const (
	batchFiles = 256
	batchBytes = 2 << 20
)

// buffers has those of MaxIO bytes.
var buffers bufpool.Pool

// Whole is a file that appears whole or not at all, on every machine and after a crash. If a file has
// the name, it keeps its inode, and so its links, extended attributes, history and locks.
type Whole struct {
	Path string // a symlink there is followed
	Data []byte
	// Draft, if set, has the content instead of Data. It takes no more writes, and still has to be closed. It can be put only once.
	Draft *Draft
	// Perm is for a new file; no umask applies. Change and Xattrs are set on one that exists too.
	Perm   fs.FileMode
	Change Change
	Xattrs map[string][]byte

	// The preconditions hold among all nodes.
	IfAbsent   bool   // the name must be free, or it fails with errs.Exist
	IfRevision string // if set, the file must have it, or it fails with ErrChanged
}

func (w Whole) weight() int {
	size := len(w.Path) + len(w.Data)
	for name, value := range w.Xattrs {
		size += len(name) + len(value)
	}
	return size
}

// NewDraft returns an empty draft, for a Put through this view or another from the same Open or Dial.
func (f *FS) NewDraft(ctx context.Context) (*Draft, error) {
	out, err := f.ask(ctx, request{Op: opNewDraft})
	if err != nil {
		return nil, err
	}
	return &Draft{writer{ref{f.backend, out.Handle}}}, nil
}

// Put stores files in order, and returns the outcome of each once other nodes would see it. Neighbours that are in one
// directory share their transactions, so many small files are best put together. Once replicas can't be reached, the rest fail too.
func (f *FS) Put(ctx context.Context, files ...Whole) []Result {
	results := make([]Result, 0, len(files))
	for len(files) > 0 {
		count, size := 1, files[0].weight()
		for ; count < min(len(files), batchFiles) && len(files[0].Data) <= MaxIO; count++ {
			if size += files[count].weight(); size > batchBytes || len(files[count].Data) > MaxIO {
				break
			}
		}
		some, err := f.putBatch(ctx, files[:count])
		if err == nil && endsWork(some[count-1].Err) {
			results, files, err = append(results, some...), files[count:], some[count-1].Err
		}
		if endsWork(err) {
			count = len(files)
		}
		if err != nil {
			some = make([]Result, count)
			for i := range some {
				some[i].Err = err
			}
		}
		results, files = append(results, some...), files[count:]
	}
	return results
}

// putBatch is one request, but for a single file whose data needs a draft.
func (f *FS) putBatch(ctx context.Context, files []Whole) ([]Result, error) {
	r := request{Op: opPut}
	for _, w := range files {
		if w.Draft == nil && len(w.Data) > MaxIO {
			draft, err := f.NewDraft(ctx)
			if err != nil {
				return nil, err
			}
			defer draft.Close()
			if _, err := draft.WriteAt(ctx, w.Data, 0); err != nil {
				return nil, err
			}
			w.Draft = draft
		}
		next := wholeRequest{w.Path, w.Data, 0, w.Perm, w.Change, w.Xattrs, w.IfAbsent, w.IfRevision}
		if w.Draft != nil {
			if next.Data, next.Draft = nil, w.Draft.handle; w.Draft.backend != f.backend {
				return nil, failureOf(errs.New(errs.Invalid, "the draft belongs to another connection"))
			}
		}
		r.Files = append(r.Files, next)
	}
	out, err := f.ask(ctx, r)
	if err == nil && len(out.Results) != len(files) {
		err = failureOf(errs.Corrupt)
	}
	return out.Results, err
}

// PutFrom is Put for one file, whose content is what a reader gives up to io.EOF. After any other
// error of the reader, which it returns as it is, nothing has changed.
func (f *FS) PutFrom(ctx context.Context, w Whole, content io.Reader) (Info, error) {
	buffer := buffers.Get(MaxIO)[:MaxIO]
	defer buffers.Put(buffer)
	w.Data, w.Draft = nil, nil
	for offset, ended := int64(0), false; !ended; {
		n, err := fill(content, buffer)
		if ended = err == io.EOF; err != nil && !ended { //nolint:errorlint // an error that wraps io.EOF is no clean end
			return Info{}, err
		} else if ended && offset == 0 {
			w.Data = buffer[:n]
			break
		}
		if w.Draft == nil {
			if w.Draft, err = f.NewDraft(ctx); err != nil {
				return Info{}, err
			}
			defer w.Draft.Close()
		}
		if _, err := w.Draft.WriteAt(ctx, buffer[:n], offset); err != nil {
			return Info{}, err
		}
		offset += int64(n)
	}
	result := f.Put(ctx, w)[0]
	return result.Info, result.Err
}

// fill is io.ReadFull, which can't be used: it reports a clean end as io.ErrUnexpectedEOF, as an upload that breaks off does.
func fill(from io.Reader, p []byte) (n int, err error) {
	for n < len(p) && err == nil {
		var more int
		more, err = from.Read(p[n:])
		n += more
	}
	return n, err
}
