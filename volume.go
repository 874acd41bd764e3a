package p2pfs

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"time"

	"p2pfs/internal/daemon/control"
	"p2pfs/internal/pathfs"
	"p2pfs/internal/vfs/history"
)

// Errors that [errors.Is] finds.
var (
	// ErrDegraded says that changes are saved on the machines that can be reached, which aren't a majority of their replicas.
	ErrDegraded error = pathfs.ErrDegraded
	// ErrLockLost refuses the use of a file whose lock has run out, as after a long pause, until it is unlocked.
	ErrLockLost error = pathfs.ErrLockLost
)

// Volume is the files of a volume, now or in the past. It is safe for concurrent use.
//
// A name has slashes between its parts, and starts at the top of the volume, which is ".". Symlinks are followed, but
// not out of the volume. The calls of [fs.FS] and its extensions want a name that is [fs.ValidPath], though
// it needn't be UTF-8. The others take what [os.Root] does. Permissions are checked for the process's user.
//
// If the node stops or restarts, every call fails, and the volume has to be closed and opened again.
type Volume struct {
	view   *pathfs.FS
	client *control.Client
	detach func() error // lets go of the node; nil in a view of the past
}

// background is the context of the calls that the node gives a deadline.
var background = context.Background()

// explained keeps all of an error's text, which says what to do, and has it match the error of io/fs for its kind.
func explained(op, dir string, err error) error {
	if err == nil {
		return nil
	}
	const unprinted = "%.0w"
	return &fs.PathError{Op: op, Path: dir, Err: fmt.Errorf("%w"+unprinted, err, errors.Unwrap(pathfs.PathError(op, dir, err)))}
}

// Sync returns once all that has been written, to open files too, is on the disks of a majority of its
// replicas, so that this machine may be lost. If a majority can't be reached, the error is [ErrDegraded].
func (v *Volume) Sync(ctx context.Context) error {
	return pathfs.PathError("sync", ".", v.view.Sync(ctx))
}

// Close closes the volume's files and its views of the past. If the node runs in this process, Close stops it, once other programs
// have done with it or after a minute. It then fails if changes couldn't be sent; they stay in the home until its next start.
func (v *Volume) Close() error {
	err := pathfs.PathError("close", ".", v.view.Close())
	if v.detach == nil {
		return err
	}
	detached := v.detach()
	return cmp.Or(err, detached)
}

// At returns the volume as it was at a time, read-only. It must be closed.
func (v *Volume) At(ctx context.Context, t time.Time) (*Volume, error) {
	return v.at(ctx, history.Moment{Time: t})
}

// Snapshot returns the volume as a snapshot has it, read-only. It must be closed.
func (v *Volume) Snapshot(ctx context.Context, name string) (*Volume, error) {
	return v.at(ctx, history.Moment{Snapshot: name})
}

func (v *Volume) at(ctx context.Context, moment history.Moment) (*Volume, error) {
	if moment.IsZero() { // that would be the present
		return nil, &fs.PathError{Op: "at", Path: ".", Err: fs.ErrInvalid}
	}
	view, err := v.view.Sub(ctx, pathfs.Options{At: moment})
	if err != nil {
		return nil, explained("at", ".", err)
	}
	return &Volume{view: view, client: v.client}, nil
}

// Caveats says, in sentences for a user, how a view of the past may differ from what was there. It is empty if it doesn't.
func (v *Volume) Caveats() []string { return v.view.Notes }

// WriteFile makes or replaces a file. Unlike [os.WriteFile] it is atomic: every machine sees the old content or all of the new.
func (v *Volume) WriteFile(name string, data []byte, perm fs.FileMode) error {
	return pathfs.PathError("write", name, v.view.Put(background, pathfs.Whole{Path: name, Data: data, Perm: perm &^ pathfs.Umask})[0].Err)
}

// Mkdir makes a directory. If several machines make it at once, only one call succeeds.
func (v *Volume) Mkdir(name string, perm fs.FileMode) error {
	return pathfs.PathError("mkdir", name, v.view.Mkdir(background, name, perm&^pathfs.Umask))
}

// MkdirAll makes a directory and those above it, as far as they are missing.
func (v *Volume) MkdirAll(name string, perm fs.FileMode) error {
	return pathfs.PathError("mkdir", name, v.view.MkdirAll(background, name, perm&^pathfs.Umask))
}

// Remove moves a file or an empty directory to the trash.
func (v *Volume) Remove(name string) error {
	return pathfs.PathError("remove", name, v.view.Remove(background, name))
}

// RemoveAll moves a name and all below it to the trash. It is no error if nothing has the name.
func (v *Volume) RemoveAll(name string) error {
	return pathfs.PathError("remove", name, v.view.RemoveAll(background, name))
}

// Rename moves a file or a directory, and replaces a file that has the new name.
func (v *Volume) Rename(oldname, newname string) error {
	return pathfs.PathError("rename", oldname, v.view.Rename(background, oldname, newname, pathfs.RenameOptions{}))
}

// Link gives a file another name.
func (v *Volume) Link(oldname, newname string) error {
	return pathfs.PathError("link", newname, v.view.Link(background, oldname, newname))
}

// Symlink makes newname a symlink to oldname.
func (v *Volume) Symlink(oldname, newname string) error {
	return pathfs.PathError("symlink", newname, v.view.Symlink(background, oldname, newname))
}

// Chmod changes a file's permissions.
func (v *Volume) Chmod(name string, mode fs.FileMode) error {
	return pathfs.PathError("chmod", name, v.view.SetAttr(background, name, pathfs.Change{Mode: &mode}))
}

// Chtimes changes a file's times. One that is zero stays as it is.
func (v *Volume) Chtimes(name string, atime, mtime time.Time) error {
	return pathfs.PathError("chtimes", name, v.view.SetAttr(background, name, pathfs.Change{Atime: atime, Mtime: mtime}))
}

// Chown changes a file's owner and group, on a volume that keeps owners. An ID of -1 stays as it is.
func (v *Volume) Chown(name string, uid, gid int) error {
	return pathfs.PathError("chown", name, v.view.SetAttr(background, name, owners(uid, gid)))
}

// Lchown is Chown for a symlink itself.
func (v *Volume) Lchown(name string, uid, gid int) error {
	return pathfs.PathError("lchown", name, v.view.LSetAttr(background, name, owners(uid, gid)))
}

func owners(uid, gid int) (c pathfs.Change) {
	if uid != -1 {
		c.UID = new(uint32(uid))
	}
	if gid != -1 {
		c.GID = new(uint32(gid))
	}
	return c
}
