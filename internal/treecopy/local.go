package treecopy

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"iter"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	"p2pfs/internal/mount/names"
	"p2pfs/internal/pathfs"
	"p2pfs/internal/syncutil"
)

const (
	// clockTick is the longest that a kernel gives two changes of a file the same times.
	clockTick = 10 * time.Millisecond
	// holeSize is the shortest run of zeros in a sparse file that isn't written.
	holeSize = 4096
	// markFile holds the mark of an unfinished copy where there are no extended attributes.
	markFile = ".p2pfs-copy-of"
)

var (
	errBadName = errors.New("this system can't have that name")
	errTwin    = errors.New("its name is taken, by another program or by a name that this file system takes for the same")
	errRival   = errors.New("another command is copying to it")
)

// local is this machine's file system as a side.
type local struct{ warn func(string) }

func (local) show(path string) string { return path }

func (local) split(path string) (dir, name string) {
	dir, name = filepath.Split(path)
	return dir, names.Here.Stored(name)
}

// join cleans nothing away, as a ".." in dir may follow a symlink.
func (local) join(dir, name string) (string, error) {
	if name = names.Here.ShowPath(name); !filepath.IsLocal(name) || filepath.Base(name) != name || name == "." {
		return "", errBadName
	} else if dir == "" || os.IsPathSeparator(dir[len(dir)-1]) {
		return dir + name, nil
	}
	return dir + string(filepath.Separator) + name, nil
}

func entryOf(info fs.FileInfo) entry {
	e := entry{Info: pathfs.Info{Mode: info.Mode(), Size: info.Size(), Allocated: info.Size(), Nlink: 1, Mtime: info.ModTime()}}
	addSystemInfo(&e, info)
	return e
}

func (local) stat(_ context.Context, path string, follow bool) (entry, error) {
	stat := os.Lstat
	if follow {
		stat = os.Stat
	}
	info, err := stat(path)
	if err != nil {
		return entry{}, err
	}
	e := entryOf(info)
	if e.isSymlink() {
		e.Target, err = os.Readlink(path)
	}
	return e, err
}

func (l local) list(ctx context.Context, dir string) iter.Seq2[entry, error] {
	return func(yield func(entry, error) bool) {
		all, err := os.ReadDir(dir)
		if err != nil {
			yield(entry{}, err)
			return
		}
		slices.SortFunc(all, func(a, b fs.DirEntry) int {
			return strings.Compare(names.Here.Stored(a.Name()), names.Here.Stored(b.Name()))
		})
		for _, each := range all {
			e, err := l.stat(ctx, dir+string(filepath.Separator)+each.Name(), false)
			if e.Name = names.Here.Stored(each.Name()); !yield(e, err) {
				return
			}
		}
	}
}

func (l local) xattrs(_ context.Context, path string, _ entry) (map[string][]byte, error) {
	return readXattrs(path, l.warn)
}

// localFile is open for reading.
type localFile struct {
	*os.File
	opened entry
}

func (l local) open(ctx context.Context, path string) (reader, entry, error) {
	f, err := os.OpenFile(path, os.O_RDONLY|syscall.O_NONBLOCK|noFollow, 0) // a FIFO may have taken its place
	if err != nil {
		return nil, entry{}, err
	}
	info, err := f.Stat()
	if err == nil && !info.Mode().IsRegular() {
		err = errNoFile
	}
	if err != nil {
		_ = f.Close()
		return nil, entry{}, err
	}
	e := entryOf(info)
	if age := time.Since(e.Ctime); age >= 0 && age < clockTick { // or verify could miss a change
		_ = syncutil.Sleep(ctx, clockTick-age) // the first read meets the error
	}
	return localFile{f, e}, e, nil
}

func (f localFile) ReadAt(ctx context.Context, p []byte, offset int64) (int, error) {
	if err := ctx.Err(); err != nil {
		return 0, err
	}
	return f.File.ReadAt(p, offset)
}

func (f localFile) NextData(_ context.Context, offset int64) (start, end int64, err error) {
	return nextData(f.File, offset, f.opened.Size)
}

func (f localFile) verify() error {
	info, err := f.Stat()
	if err != nil {
		return err
	}
	if now := entryOf(info); now.Size != f.opened.Size || !now.Mtime.Equal(f.opened.Mtime) || !now.Ctime.Equal(f.opened.Ctime) {
		return errChanged
	}
	return nil
}

func (l local) read(ctx context.Context, path string) ([]byte, entry, error) {
	r, e, err := l.open(ctx, path)
	if err != nil {
		return nil, e, err
	}
	defer r.Close()
	data := make([]byte, min(e.Size, 2*pathfs.MaxIO)+1) // a file in /proc has more than its size
	n, err := r.ReadAt(ctx, data, 0)
	if err != nil && !errors.Is(err, io.EOF) {
		return nil, e, err
	} else if int64(n) != e.Size {
		return nil, e, errChanged
	}
	return data[:n], e, r.verify()
}

func (local) make(_ context.Context, path string, node pathfs.Node) (err error) {
	switch node.Mode.Type() {
	case fs.ModeDir:
		err = os.Mkdir(path, node.Mode)
	case fs.ModeSymlink:
		err = os.Symlink(node.Target, path)
	default:
		err = makeSpecial(path, node)
	}
	if errors.Is(err, fs.ErrExist) {
		return errTwin
	}
	return err
}

func (l local) store(ctx context.Context, files []*whole) {
	for _, w := range files {
		w.err = l.storeFile(ctx, w)
	}
}

func (l local) storeFile(ctx context.Context, w *whole) error {
	part := partPath(l, w.path)
	made, err := writeFile(part, w)
	if made == nil {
		return err
	} else if now, failed := os.Lstat(part); failed != nil || !os.SameFile(now, made) {
		return cmp.Or(err, errRival)
	}
	if err == nil {
		err = l.setAttrs(ctx, part, w.attrs)
	}
	if err == nil && w.isNew {
		err = renameNew(part, w.path)
	} else if err == nil {
		err = os.Rename(part, w.path)
	}
	if err != nil {
		_ = os.Remove(part)
	}
	if w.isNew && errors.Is(err, fs.ErrExist) {
		return errTwin
	}
	return err
}

// writeFile makes a private file with some content. It describes that file, if it got as far as making it.
func writeFile(path string, w *whole) (made fs.FileInfo, err error) {
	const flags = os.O_WRONLY | os.O_CREATE | os.O_EXCL | syscall.O_NONBLOCK
	f, err := os.OpenFile(path, flags, 0o600)
	if errors.Is(err, fs.ErrExist) && os.Remove(path) == nil {
		f, err = os.OpenFile(path, flags, 0o600)
	}
	if err != nil {
		return nil, err
	}
	write := func(p []byte, offset int64) error { return writeAt(f, p, offset, w.source.sparse()) }
	if made, err = f.Stat(); err == nil && w.fill != nil {
		err = w.fill(write)
	} else if err == nil {
		err = write(w.data, 0)
	}
	if err == nil && w.source.sparse() {
		err = f.Truncate(w.source.Size)
	}
	if err == nil && !w.isNew { // a power loss must leave the old file or the new one
		err = f.Sync()
	}
	return made, cmp.Or(err, f.Close())
}

var zeros [holeSize]byte

// writeAt writes to a new file, and leaves holes for zeros if told to.
func writeAt(f *os.File, p []byte, offset int64, holes bool) error {
	for start, end := 0, 0; start < len(p); start = end + holeSize {
		for end = start; end < len(p) && (!holes || !bytes.HasPrefix(p[end:], zeros[:])); {
			end = min(end+holeSize, len(p))
		}
		if _, err := f.WriteAt(p[start:end], offset+int64(start)); err != nil {
			return err
		}
	}
	return nil
}

// setAttrs is as lenient as cp -a about owners and extended attributes.
func (l local) setAttrs(_ context.Context, path string, a attrs) error {
	if a.UID != nil || a.GID != nil {
		if os.Lchown(path, idOf(a.UID), idOf(a.GID)) != nil && a.Mode != nil {
			a.Mode = new(*a.Mode &^ setID)
		}
	}
	if len(a.xattrs) > 0 && a.Mode != nil {
		_ = os.Chmod(path, *a.Mode|ownerWrites) // it may be read-only now
	}
	for name, value := range a.xattrs {
		if err := setXattr(path, name, value); err != nil {
			l.warn(fmt.Sprintf("the extended attribute %s is left out, as it can't be set here: %v", name, err))
		}
	}
	if a.Mode != nil {
		if err := os.Chmod(path, *a.Mode); errors.Is(err, fs.ErrPermission) || errors.Is(err, errors.ErrUnsupported) {
			l.warn("some modes are left out, as they can't be set here")
		} else if err != nil {
			return err
		}
	}
	if a.Mtime.IsZero() {
		return nil
	}
	return setTimes(path, a.Atime, a.Mtime)
}

func idOf(id *uint32) int {
	if id == nil {
		return -1
	}
	return int(*id)
}

func (local) link(_ context.Context, path, to string) error { return hardLink(path, to) }

func (local) rename(_ context.Context, from, to string) error { return os.Rename(from, to) }

func (local) remove(_ context.Context, path string) error { return os.Remove(path) }

func (local) mark(_ context.Context, dir, name string) error {
	if setXattr(dir, markXattr, []byte(name)) == nil {
		return nil
	}
	return os.WriteFile(dir+string(filepath.Separator)+markFile, []byte(name), 0o600)
}

// markOf takes a directory that can't be read for one without a mark.
func (l local) markOf(ctx context.Context, dir string) (string, error) {
	all, _ := readXattrs(dir, func(string) {})
	name, _, _ := l.read(ctx, dir+string(filepath.Separator)+markFile)
	return cmp.Or(string(all[markXattr]), string(name)), nil
}

func (local) finishMark(dir string) { _ = os.Remove(dir + string(filepath.Separator) + markFile) }
