package pathfs

import (
	"cmp"
	"context"
	"os"
	"path"
	"sync/atomic"

	"p2pfs/internal/errs"
	"p2pfs/internal/vfs"
)

const accessModes = os.O_RDONLY | os.O_WRONLY | os.O_RDWR

var errSpecial = errs.New(errs.Invalid, "it is no regular file")

// openFile is a file that has been opened as by open(2).
type openFile struct {
	view *view
	file *vfs.File
	name string
	flag int
	lock fileLock
}

func (v *view) open(ctx context.Context, r *request) (reply, error) {
	file, err := retry(func() (*vfs.File, error) { return v.tryOpen(ctx, r) })
	if err != nil {
		return reply{}, err
	}
	f := &openFile{view: v, file: file, name: path.Base(r.Path), flag: r.Flag}
	f.lock.file, f.lock.owner = file, firstOwner+owners.Add(1)
	if r.Flag&os.O_TRUNC != 0 && r.Flag&os.O_EXCL == 0 && file.Wrote() {
		if err := f.dropSetID(ctx); err != nil {
			_ = f.close() // the first error says why
			return reply{}, err
		}
	}
	return reply{Info: infoOf(f.name, file.Stat()), opened: f}, nil
}

func (v *view) tryOpen(ctx context.Context, r *request) (*vfs.File, error) {
	mode, creates := r.Flag&accessModes, r.Flag&os.O_CREATE != 0
	flags := vfs.OpenFlags{Write: mode != os.O_RDONLY, Truncate: r.Flag&os.O_TRUNC != 0, Exclusive: creates && r.Flag&os.O_EXCL != 0}
	p, err := v.resolve(ctx, r.Path, !flags.Exclusive)
	switch {
	case err != nil:
		return nil, err
	case flags.Exclusive || creates && !p.taken:
		if err := v.mayAdd(p, false); err != nil {
			return nil, err
		}
		flags.New = true // one that another has just made needs its permissions checked
		file, _, err := v.fs.Create(ctx, p.dir().ID, p.name, v.spec(posixPerm(r.Perm)), flags)
		if errs.KindOf(err) == errs.Exist && !flags.Exclusive {
			err = vfs.ErrStale
		}
		return file, err
	case !p.taken:
		return nil, errs.NotExist
	}
	var need uint32
	if mode != os.O_WRONLY {
		need = read
	}
	if flags.Write || flags.Truncate {
		need |= write
	}
	if err := v.mayOpen(p.attr, need); err != nil {
		return nil, err
	}
	return v.fs.Open(ctx, p.attr.ID, flags)
}

func (v *view) mayOpen(a vfs.Attr, need uint32) error {
	if is(a, vfs.TypeDir) {
		return errs.IsDir
	} else if !is(a, vfs.TypeFile) {
		return errSpecial
	} else if err := v.mayWrite(); err != nil && need&write != 0 {
		return err
	}
	return v.user.may(a, need)
}

func (f *openFile) serve(ctx context.Context, r *request) (out reply, err error) {
	switch mode := f.flag & accessModes; r.Op {
	case opRead:
		if mode == os.O_WRONLY {
			return out, errMode
		}
		n, err := f.file.Read(ctx, r.into, r.Offset)
		return reply{data: r.into[:n]}, err
	case opWrite, opTruncate:
		if mode == os.O_RDONLY {
			return out, errMode
		}
		return out, f.write(ctx, r)
	case opSeek:
		out.Offset, err = f.file.Seek(ctx, r.Offset, r.Hole)
		return out, err
	case opStat:
		attr, err := f.view.fs.Stat(ctx, f.file.Stat().ID)
		return reply{Info: infoOf(f.name, attr)}, err
	case opSetAttr:
		change, err := f.view.change(f.file.Stat(), r)
		if err == nil {
			_, err = f.file.SetAttr(ctx, change)
		}
		return out, err
	case opFlush:
		return out, f.file.Flush(ctx)
	case opSync:
		return out, f.file.Sync(ctx)
	case opLock:
		return out, f.lock.set(ctx, r.Lock, r.Wait, f.view.locked)
	}
	return out, errs.Unsupported
}

// write changes the bytes or the size.
func (f *openFile) write(ctx context.Context, r *request) error {
	if r.Offset < 0 {
		return errs.Invalid
	}
	err := f.dropSetID(ctx)
	switch {
	case err != nil:
	case r.Op == opTruncate:
		err = f.file.Truncate(ctx, r.Offset)
	case f.flag&os.O_APPEND != 0:
		err = f.file.Write(ctx, r.data, vfs.Append)
	default:
		err = f.file.Write(ctx, r.data, r.Offset)
	}
	if err == nil && f.flag&os.O_SYNC != 0 {
		err = f.file.Sync(ctx)
	}
	return err
}

func (f *openFile) dropSetID(ctx context.Context) (err error) {
	if perm := f.view.user.afterWrite(f.file.Stat()); perm != nil {
		_, err = f.file.SetAttr(ctx, vfs.Change{Perm: perm})
	}
	return err
}

func (f *openFile) close() error {
	ctx := context.Background()
	f.view.locked.Delete(f.file)
	err := f.file.Flush(ctx)
	return cmp.Or(err, f.file.Release(ctx))
}

// owners numbers the owners of locks, from firstOwner on. A kernel's numbers are random, so they won't meet these.
var owners atomic.Uint64

const firstOwner = 1 << 62

// openVersion is one version of a file, opened for reading.
type openVersion struct {
	*vfs.Reader
	info Info
}

func (v *view) openVersion(ctx context.Context, r *request) (reply, error) {
	return retry(func() (reply, error) {
		p, err := v.find(ctx, r.Path, true)
		if err == nil {
			err = v.mayOpen(p.attr, read)
		}
		if err != nil {
			return reply{}, err
		}
		reader, err := v.fs.OpenVersion(ctx, p.attr.ID)
		if err != nil {
			return reply{}, err
		}
		info := infoOf(path.Base(r.Path), reader.Attr)
		if r.Op == opOpenVersion || info.Size > MaxIO {
			return reply{Info: info, opened: openVersion{reader, info}}, nil
		}
		defer reader.Close()
		data := make([]byte, info.Size)
		_, err = reader.Read(ctx, data, 0)
		return reply{Info: info, data: data}, err
	})
}

func (f openVersion) serve(ctx context.Context, r *request) (out reply, err error) {
	switch r.Op {
	case opRead:
		n, err := f.Read(ctx, r.into, r.Offset)
		return reply{data: r.into[:n]}, err
	case opSeek:
		out.Offset, err = f.Seek(ctx, r.Offset, r.Hole)
		return out, err
	case opStat:
		return reply{Info: f.info}, nil
	}
	return out, errMode
}

func (f openVersion) close() error {
	f.Close()
	return nil
}
