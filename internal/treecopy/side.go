package treecopy

import (
	"context"
	"errors"
	"fmt"
	"hash/fnv"
	"io"
	"io/fs"
	"iter"
	"os"

	"p2pfs/internal/bufpool"
	"p2pfs/internal/pathfs"
)

// side is the local file system or the volume. Only stat follows a symlink at the end of a path, and only when told to.
type side interface {
	// show returns a path as the user would type it.
	show(path string) string
	// split and join take and give a name as the volume has it. dir is empty, or ends in a separator.
	split(path string) (dir, name string)
	join(dir, name string) (string, error)

	stat(ctx context.Context, path string, follow bool) (entry, error)
	// list yields the entries in the order of their names. An error without a name ends it.
	list(ctx context.Context, dir string) iter.Seq2[entry, error]
	xattrs(ctx context.Context, path string, e entry) (map[string][]byte, error)
	// read and open give one version of a regular file.
	read(ctx context.Context, path string) ([]byte, entry, error)
	open(ctx context.Context, path string) (reader, entry, error)

	// make makes anything but a regular file.
	make(ctx context.Context, path string, node pathfs.Node) error
	// store stores each file whole or not at all, and sets its err.
	store(ctx context.Context, files []*whole)
	setAttrs(ctx context.Context, path string, a attrs) error
	link(ctx context.Context, path, to string) error
	rename(ctx context.Context, from, to string) error
	remove(ctx context.Context, path string) error

	// mark has a directory remember the name of the one that it is a copy of, and markOf returns that name or "".
	mark(ctx context.Context, dir, name string) error
	markOf(ctx context.Context, dir string) (string, error)
	// finishMark is called once that copy is complete.
	finishMark(dir string)
}

// markXattr holds a directory's mark. It is never copied.
const markXattr = "user.p2pfs.copy-of"

// entry describes a name on either side. Ctime is zero, and Nlink 1, where the system doesn't tell.
type entry struct {
	pathfs.Info
	device uint64
}

func (e entry) sparse() bool { return e.Allocated < e.Size }

func (e entry) isSymlink() bool { return e.Mode.Type() == fs.ModeSymlink }

// attrs are attributes to set.
type attrs struct {
	pathfs.Change
	xattrs map[string][]byte
}

// reader reads one version of a file.
type reader interface {
	ReadAt(ctx context.Context, p []byte, offset int64) (int, error)
	// NextData returns the first run of bytes at or after an offset that is no hole, or io.EOF.
	NextData(ctx context.Context, offset int64) (start, end int64, err error)
	// verify fails if the file has changed since it was opened.
	verify() error
	Close() error
}

// whole is a regular file on its way to a side.
type whole struct {
	path  string
	isNew bool // nothing had the name
	attrs
	source entry
	data   []byte
	// fill, if set, passes all that isn't a hole to write, in place of data.
	fill   func(write func(p []byte, offset int64) error) error
	reader reader // that fill uses
	err    error
}

func (w *whole) close() {
	if w.reader != nil {
		_ = w.reader.Close() // it was only read
	}
}

var (
	errChanged = errors.New("it changed while it was read, so it wasn't copied: try again")
	errNoFile  = errors.New("it is no regular file")
)

// located is an error that names its path.
type located struct {
	path string
	error
}

func (l located) Error() string { return l.path + ": " + l.error.Error() }
func (l located) Unwrap() error { return l.error }

// at puts a path in front of an error that has none, in place of those that package os gives.
func at(s side, path string, err error) error {
	switch e := err.(type) { //nolint:errorlint // only what is outermost is replaced
	case nil:
		return nil
	case located:
		return err
	case *fs.PathError:
		err = e.Err
	case *os.LinkError:
		err = e.Err
	}
	return located{s.show(path), err}
}

// partPath returns where something is made before it takes a path's place. That is always
// the same, so what a killed run has left there goes when the copy is repeated.
func partPath(s side, path string) string {
	dir, name := s.split(path)
	hash := fnv.New64a()
	_, _ = io.WriteString(hash, name) // a hash takes everything
	return fmt.Sprintf("%s.p2pfs-%016x.part", dir, hash.Sum64())
}

var buffers bufpool.Pool

// eachPiece passes all of a file that isn't a hole to use, in order.
func eachPiece(ctx context.Context, r reader, e entry, use func(p []byte, offset int64) error) error {
	buffer := buffers.Get(pathfs.MaxIO)[:pathfs.MaxIO]
	defer buffers.Put(buffer)
	for offset, end := int64(0), int64(0); offset < e.Size; {
		var err error
		if !e.sparse() {
			end = e.Size
		} else if offset >= end {
			if offset, end, err = r.NextData(ctx, offset); errors.Is(err, io.EOF) {
				break
			} else if err != nil {
				return err
			}
		}
		p := buffer[:max(min(min(end, e.Size)-offset, pathfs.MaxIO), 0)]
		if _, err = r.ReadAt(ctx, p, offset); errors.Is(err, io.EOF) || len(p) == 0 {
			return errChanged
		} else if err != nil {
			return err
		} else if err := use(p, offset); err != nil {
			return err
		}
		offset += int64(len(p))
	}
	return r.verify()
}

// Bits of a mode.
const (
	ownerWrites, ownerAll fs.FileMode = 0o200, 0o700
	setID                             = fs.ModeSetuid | fs.ModeSetgid
)
