package pathfs

import (
	"context"
	"io/fs"
	"strings"

	"p2pfs/internal/errs"
	"p2pfs/internal/vfs"
)

// FS is a view: a folder of the volume, now or in the past, as one user may use it. It is safe for concurrent use.
type FS struct {
	ref
	// Notes says how a view of the past may differ from what was there. They are for the user.
	Notes []string

	first bool // the backend is closed with it
}

// Open returns a view of a volume whose node runs in this process. It must be closed before the node is.
func Open(ctx context.Context, volume *vfs.Volume, opts Options) (*FS, error) {
	return start(ctx, newSession(func() (*vfs.Volume, error) { return volume, nil }), opts)
}

func start(ctx context.Context, b backend, opts Options) (*FS, error) {
	if opts.User == nil {
		opts.User = currentUser()
	}
	f, err := (&FS{ref: ref{backend: b}}).Sub(ctx, opts)
	if err != nil {
		b.close()
		return nil, err
	}
	f.first = true
	return f, nil
}

// Sub returns a view that shows no more than f does: one of its folders, read-only, or in the past. It is cheap, but for the past.
func (f *FS) Sub(ctx context.Context, opts Options) (*FS, error) {
	out, err := f.ask(ctx, request{Op: opView, Options: &opts})
	if err != nil {
		return nil, err
	}
	return &FS{ref: ref{f.backend, out.Handle}, Notes: out.Notes}, nil
}

// Close interrupts the view's calls, and closes the files, drafts and views that were opened through it.
func (f *FS) Close() error {
	if f.first {
		defer f.backend.close()
	}
	return f.release()
}

// Sync returns once what has been written through the view, to open files too, is on a majority of its replicas.
// It covers the node's other changes so far as well. If a majority can't be reached, it returns ErrDegraded.
func (f *FS) Sync(ctx context.Context) error { return f.do(ctx, request{Op: opSync}) }

// Stat follows a symlink at the end of the path.
func (f *FS) Stat(ctx context.Context, path string) (Info, error) {
	out, err := f.ask(ctx, request{Op: opStat, Path: path, Follow: true})
	return out.Info, err
}

// Lstat describes a symlink itself, with its target.
func (f *FS) Lstat(ctx context.Context, path string) (Info, error) {
	out, err := f.ask(ctx, request{Op: opStat, Path: path})
	return out.Info, err
}

// ReadLink returns a symlink's target.
func (f *FS) ReadLink(ctx context.Context, path string) (string, error) {
	info, err := f.Lstat(ctx, path)
	if err == nil && info.Mode.Type() != fs.ModeSymlink {
		err = failureOf(errs.New(errs.Invalid, "it is no symlink"))
	}
	return info.Target, err
}

// ReadDir returns the next entries of a directory, sorted, as Lstat describes them: up to limit, or MaxPage
// if that is 0, whose names sort after the given one. A page may be short. Only an empty one is the end.
func (f *FS) ReadDir(ctx context.Context, path, after string, limit int) ([]Result, error) {
	out, err := f.ask(ctx, request{Op: opReadDir, Path: path, Name: after, Count: limit})
	return out.Results, err
}

// OpenFile opens a regular file with the flags of os.OpenFile. No umask applies to perm. A directory gives errs.IsDir.
func (f *FS) OpenFile(ctx context.Context, path string, flag int, perm fs.FileMode) (*File, error) {
	return f.file(f.ask(ctx, request{Op: opOpen, Path: path, Flag: flag, Perm: perm}))
}

// OpenVersion opens the version of a file that is current now, for reading. Its bytes and its Info stay as they are, whatever happens to the file.
func (f *FS) OpenVersion(ctx context.Context, path string) (*File, error) {
	return f.file(f.ask(ctx, request{Op: opOpenVersion, Path: path}))
}

func (f *FS) file(out reply, err error) (*File, error) {
	if err != nil {
		return nil, err
	}
	return &File{writer{ref{f.backend, out.Handle}}, out.Info}, nil
}

// maxReadFile is the largest file that ReadFile takes into memory.
const maxReadFile = 1<<31 - 1

// ReadFile returns all of one version of a file, of under 2 GiB. Up to MaxIO bytes, that is one request.
func (f *FS) ReadFile(ctx context.Context, path string) ([]byte, Info, error) {
	out, err := f.ask(ctx, request{Op: opReadFile, Path: path})
	if err != nil || out.Handle == 0 {
		return out.data, out.Info, err
	}
	file, _ := f.file(out, nil)
	defer file.Close()
	if out.Info.Size > maxReadFile {
		return nil, out.Info, failureOf(errs.TooBig)
	}
	data := make([]byte, out.Info.Size)
	n, err := file.ReadAt(ctx, data, 0)
	return data[:n], out.Info, err
}

// Make makes a directory, a symlink, an empty file or a special file. Among all nodes, only one call gets the name.
func (f *FS) Make(ctx context.Context, path string, node Node) error {
	return f.do(ctx, request{Op: opMake, Path: path, Node: node})
}

// Mkdir is Make for a directory.
func (f *FS) Mkdir(ctx context.Context, path string, perm fs.FileMode) error {
	return f.Make(ctx, path, Node{Mode: fs.ModeDir | perm&^fs.ModeType})
}

// Symlink is Make for a symlink. Its target may be anything, though the view follows none that leads out.
func (f *FS) Symlink(ctx context.Context, target, path string) error {
	return f.Make(ctx, path, Node{Mode: fs.ModeSymlink, Target: target})
}

// MkdirAll makes a directory and those above it, as far as they are missing.
func (f *FS) MkdirAll(ctx context.Context, path string, perm fs.FileMode) error {
	err := f.Mkdir(ctx, path, perm)
	if above := vfs.ParentPath(strings.TrimRight(path, "/")); errs.KindOf(err) == errs.NotExist && above != "" {
		if err = f.MkdirAll(ctx, above, perm); err == nil {
			err = f.Mkdir(ctx, path, perm)
		}
	}
	if kind := errs.KindOf(err); kind != errs.Exist && kind != errs.NotDir {
		return err
	}
	info, failed := f.Stat(ctx, path)
	switch {
	case errs.KindOf(failed) == errs.NotExist: // it is a symlink that leads nowhere
		return err
	case failed == nil && !info.Mode.IsDir():
		return failureOf(errs.NotDir)
	}
	return failed
}

// Link gives a file, or a symlink itself, another name.
func (f *FS) Link(ctx context.Context, path, to string) error {
	return f.do(ctx, request{Op: opLink, Path: path, Name: to})
}

// Rename moves a name, as rename(2) does.
func (f *FS) Rename(ctx context.Context, from, to string, opts RenameOptions) error {
	return f.do(ctx, request{Op: opRename, Path: from, Name: to, If: opts})
}

// Remove removes a name of anything but a directory that has entries.
func (f *FS) Remove(ctx context.Context, path string) error { return f.RemoveIf(ctx, path, "") }

// RemoveIf is Remove, but fails with ErrChanged unless what has the name has the revision, if one is given.
func (f *FS) RemoveIf(ctx context.Context, path, revision string) error {
	return f.do(ctx, request{Op: opRemove, Path: path, If: RenameOptions{IfRevision: revision}})
}

// RemoveAll removes a name and all below it, as far as it can, and returns the first error. It is none if nothing has the name.
func (f *FS) RemoveAll(ctx context.Context, path string) error {
	return f.do(ctx, request{Op: opRemoveAll, Path: path})
}

// SetAttr is chmod, chown and utimes in one. It follows a symlink at the end of the path.
func (f *FS) SetAttr(ctx context.Context, path string, c Change) error {
	return f.do(ctx, request{Op: opSetAttr, Path: path, Change: &c, Follow: true})
}

// LSetAttr is SetAttr for a symlink itself, which has no mode to change.
func (f *FS) LSetAttr(ctx context.Context, path string, c Change) error {
	return f.do(ctx, request{Op: opSetAttr, Path: path, Change: &c})
}

// Xattrs returns the extended attributes that the user may see. Like the two calls below, it follows no symlink at the end of the path.
func (f *FS) Xattrs(ctx context.Context, path string) (map[string][]byte, error) {
	out, err := f.ask(ctx, request{Op: opXattrs, Path: path})
	return out.Xattrs, err
}

// SetXattr sets an extended attribute. Names are Linux's, such as user.x. One that a mount doesn't store gives errs.Unsupported.
func (f *FS) SetXattr(ctx context.Context, path, name string, value []byte) error {
	return f.do(ctx, request{Op: opSetXattr, Path: path, Name: name, data: value})
}

// RemoveXattr removes an extended attribute.
func (f *FS) RemoveXattr(ctx context.Context, path, name string) error {
	return f.do(ctx, request{Op: opRemoveXattr, Path: path, Name: name})
}
