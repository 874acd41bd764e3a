package pathfs_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math"
	"os"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"p2pfs/internal/errs"
	"p2pfs/internal/member"
	"p2pfs/internal/pathfs"
	"p2pfs/internal/vfs"
	"p2pfs/internal/vfs/history"
	"p2pfs/sim"
)

var (
	one   = sim.Config{Nodes: 1}
	three = sim.Config{Nodes: 3}
)

func TestNamesAndAttributes(t *testing.T) {
	both(t, three, func(r *rig) {
		a, b, ctx := r.on(0), r.on(1), r.ctx
		far := time.Date(12345, 1, 2, 3, 4, 5, 6, time.UTC)
		r.ok(a.MkdirAll(ctx, "d//e/", 0o750), a.MkdirAll(ctx, "d/e", 0), r.put(a, "d/\xff", "x"), a.Link(ctx, "d/\xff", "d/hard"),
			a.Symlink(ctx, "\xff", "d/soft"), a.Make(ctx, "d/pipe", pathfs.Node{Mode: fs.ModeNamedPipe | 0o600}),
			a.SetXattr(ctx, "d/hard", "user.\xfe", []byte{0}), a.LSetAttr(ctx, "d/soft", pathfs.Change{Mtime: far}),
			a.SetAttr(ctx, "d/soft", pathfs.Change{Mode: new(fs.ModeSticky | 0o400)}))
		r.equal(r.list(b, "d"), "e hard pipe soft \xff")
		link, file := must(b.Lstat(ctx, "d/soft")), must(b.Stat(ctx, "d/soft"))
		r.equal(fmt.Sprint(link.Target, link.Mtime.Equal(far), link.Mode), fmt.Sprint("\xff", true, fs.ModeSymlink|0o777))
		r.equal(fmt.Sprint(file.Nlink, file.Mode, file.HasXattrs), fmt.Sprint(2, fs.ModeSticky|0o400, true))
		r.equal(file.Ino, must(b.Stat(ctx, "d/hard")).Ino)
		r.equal(string(must(b.Xattrs(ctx, "d/hard"))["user.\xfe"]), "\x00")
		r.equal(must(b.Stat(ctx, "d/pipe")).Mode, fs.ModeNamedPipe|0o600)

		r.fails(fs.ErrExist, b.Mkdir(ctx, "d/soft", 0o700))
		r.fails(syscall.ENOTDIR, b.MkdirAll(ctx, "d/hard/x", 0o700))
		r.fails(syscall.ENOTDIR, second(b.Stat(ctx, "d/hard/")))
		r.fails(syscall.ENOTEMPTY, b.Remove(ctx, "d"))
		r.fails(syscall.ENAMETOOLONG, b.Mkdir(ctx, strings.Repeat("n", 256), 0o700))
		r.fails(errors.ErrUnsupported, b.SetXattr(ctx, "d", "system.x", nil))
		for _, bad := range []string{"", ".", "d/..", "a\x00"} {
			r.fails(fs.ErrInvalid, b.RemoveAll(ctx, bad))
		}
		r.fails(fs.ErrInvalid, second(b.OpenFile(ctx, "d/pipe", os.O_RDONLY, 0)))
		r.fails(fs.ErrExist, b.Rename(ctx, "d/pipe", "d/soft", pathfs.RenameOptions{NoReplace: true}))
		r.fails(pathfs.ErrChanged, b.RemoveIf(ctx, "d/hard", link.Revision))
		r.ok(b.Rename(ctx, "d/hard", "moved", pathfs.RenameOptions{IfRevision: file.Revision}), b.Symlink(ctx, "d", "l"), b.RemoveAll(ctx, "l"))
		r.equal(r.list(a, "d"), "e pipe soft \xff")
		r.ok(a.RemoveAll(ctx, "d"), a.RemoveAll(ctx, "d"), a.RemoveIf(ctx, "moved", file.Revision))
		r.equal(r.list(b, "."), "")
		r.equal(os.IsNotExist(pathfs.PathError("open", "d", r.read(b, "d"))), true)
	})
}

func TestOpenFiles(t *testing.T) {
	both(t, three, func(r *rig) {
		a, b, ctx := r.on(0), r.on(1), r.ctx
		data, f := noise(1, 2*pathfs.MaxIO+5), r.open(a, "f")
		r.ok(second(f.WriteAt(ctx, data, 0)), f.Sync(ctx))
		r.has(b, "f", string(data))
		n, err := f.ReadAt(ctx, make([]byte, len(data)), 1)
		r.equal(fmt.Sprint(n, err), fmt.Sprint(len(data)-1, io.EOF))
		r.ok(f.Truncate(ctx, 0), f.Close())
		r.fails(fs.ErrClosed, f.Close())
		r.fails(fs.ErrClosed, f.Sync(ctx))

		logs := []*pathfs.File{must(a.OpenFile(ctx, "f", os.O_WRONLY|os.O_APPEND, 0)), must(b.OpenFile(ctx, "f", os.O_WRONLY|os.O_APPEND, 0))}
		for i := range 4 {
			r.ok(second(logs[i%2].WriteAt(ctx, fmt.Append(nil, i), 0)))
		}
		r.has(b, "f", "0123")
		r.fails(syscall.EBADF, second(logs[0].ReadAt(ctx, make([]byte, 1), 0)))
		r.fails(syscall.EBADF, must(a.OpenFile(ctx, "f", os.O_RDONLY, 0)).Truncate(ctx, 0))
		r.ok(logs[0].Close(), logs[1].Close(), must(a.OpenFile(ctx, "f", os.O_WRONLY|os.O_TRUNC, 0)).Close(), a.Symlink(ctx, "new", "l"))
		r.has(b, "f", "")
		r.fails(fs.ErrExist, second(a.OpenFile(ctx, "l", os.O_CREATE|os.O_EXCL|os.O_WRONLY, 0o600)))
		r.ok(second(r.open(a, "l").WriteAt(ctx, []byte("open"), 0)), a.Sync(ctx))
		r.Machines[0].Crash()
		r.has(b, "new", "open")
	})
}

func TestNothingLeadsOutOfAView(t *testing.T) {
	both(t, one, func(r *rig) {
		a, ctx := r.on(0), r.ctx
		r.ok(a.MkdirAll(ctx, "share/in", 0o755), r.put(a, "secret", "s"), r.put(a, "share/f", "f"))
		for name, target := range map[string]string{"up": "..", "abs": "/secret", "far": "in/../../secret", "loop": "loop", "in/good": "../f"} {
			r.ok(a.Symlink(ctx, target, "share/"+name))
		}
		share := must(a.Sub(ctx, pathfs.Options{Dir: "share"}))
		for _, path := range []string{"../secret", "/secret", "up/secret", "abs", "far", "in/../../share/f"} {
			r.fails(pathfs.ErrEscapes, r.read(share, path))
			r.fails(pathfs.ErrEscapes, r.put(share, path, "x"))
			r.fails(pathfs.ErrEscapes, share.Link(ctx, "f", path+"/x"))
			r.fails(pathfs.ErrEscapes, second(share.Sub(ctx, pathfs.Options{Dir: path})))
		}
		r.fails(syscall.ELOOP, r.read(share, "loop"))
		r.has(a, "share/far", "s")
		r.ok(a.Rename(ctx, "share", "moved", pathfs.RenameOptions{}))
		r.has(share, "in/good", "f")

		r.ok(second(history.Of(must(r.Machines[0].Node().Volume())).TakeSnapshot(ctx, "s")), r.put(share, "f", "later"))
		past := must(share.Sub(ctx, pathfs.Options{At: history.Moment{Snapshot: "s"}}))
		r.has(past, "f", "f")
		for _, v := range []*pathfs.FS{past, must(must(share.Sub(ctx, pathfs.Options{ReadOnly: true})).Sub(ctx, pathfs.Options{}))} {
			mode := pathfs.Change{Mode: new(fs.FileMode(0))}
			for _, err := range []error{
				r.put(v, "f", ""), v.Mkdir(ctx, "x", 0), v.Remove(ctx, "f"), v.RemoveAll(ctx, "in"), v.Link(ctx, "f", "x"),
				v.Rename(ctx, "f", "x", pathfs.RenameOptions{}), v.SetAttr(ctx, "f", mode), v.SetXattr(ctx, "f", "user.x", nil),
				second(v.NewDraft(ctx)), second(v.OpenFile(ctx, "f", os.O_TRUNC, 0)), second(v.OpenFile(ctx, "x", os.O_CREATE, 0)),
				must(v.OpenFile(ctx, "f", os.O_RDONLY, 0)).SetAttr(ctx, mode),
			} {
				r.fails(errs.ReadOnly, err)
			}
		}
		r.ok(share.Close())
		r.fails(fs.ErrClosed, r.read(past, "f"))
	})
}

func TestPermissionsAreAKernels(t *testing.T) {
	both(t, sim.Config{Nodes: 1, Settings: member.Settings{Owners: true}}, func(r *rig) {
		root, ann, ctx := r.as(0, pathfs.Options{User: &pathfs.User{}}), r.on(0), r.ctx
		bob := r.as(0, pathfs.Options{User: &pathfs.User{UID: 1001, GID: 1001, Groups: []uint32{1000}}})
		chmod := func(v *pathfs.FS, path string, mode fs.FileMode) error {
			return v.SetAttr(ctx, path, pathfs.Change{Mode: &mode})
		}
		r.ok(root.Mkdir(ctx, "tmp", fs.ModeSticky|0o777), r.put(ann, "tmp/f", "f"), ann.Mkdir(ctx, "tmp/own", 0o700), r.put(ann, "tmp/own/g", "g"))
		for _, err := range []error{
			r.put(ann, "f", ""), ann.Mkdir(ctx, "d", 0), r.put(bob, "tmp/f", ""), r.read(bob, "tmp/own/g"), second(bob.ReadDir(ctx, "tmp/own", "", 0)),
			second(bob.OpenFile(ctx, "tmp/f", os.O_RDWR|os.O_CREATE, 0)), bob.SetXattr(ctx, "tmp/f", "user.x", nil), bob.RemoveAll(ctx, "tmp/own"),
		} {
			r.fails(syscall.EACCES, err)
			r.equal(os.IsPermission(pathfs.PathError("op", "path", err)), true)
		}
		for _, err := range []error{
			bob.Remove(ctx, "tmp/f"), bob.Rename(ctx, "tmp/f", "tmp/x", pathfs.RenameOptions{}), chmod(bob, "tmp/f", 0), bob.Link(ctx, "tmp/f", "tmp/x"),
			ann.SetAttr(ctx, "tmp/f", pathfs.Change{UID: new(uint32(0))}), ann.SetAttr(ctx, "tmp/f", pathfs.Change{GID: new(uint32(1001))}),
			ann.Make(ctx, "tmp/dev", pathfs.Node{Mode: fs.ModeDevice}), ann.SetXattr(ctx, "tmp/f", "trusted.x", nil),
		} {
			r.fails(syscall.EPERM, err)
		}
		r.ok(chmod(ann, "tmp/f", fs.ModeSetuid|0o770), r.put(bob, "tmp/f", "bob's"))
		r.equal(must(ann.Stat(ctx, "tmp/f")).Mode, fs.FileMode(0o770))
		r.ok(root.SetAttr(ctx, "tmp/own/g", pathfs.Change{UID: new(uint32(0))}), chmod(root, "tmp/own/g", 0))
		r.fails(fs.ErrPermission, r.read(ann, "tmp/own/g"))
		r.has(root, "tmp/own/g", "g")
	})
}

func TestWhatIsOutOfReachIsNeverAbsent(t *testing.T) {
	both(t, sim.Config{Nodes: 3, Settings: member.Settings{Strict: true}}, func(r *rig) {
		r.ok(r.put(r.on(0), "f", "f"))
		b := r.on(1)
		r.Partition(1)
		time.Sleep(time.Minute)
		for _, err := range []error{r.read(b, "f"), r.read(b, "none"), b.RemoveAll(r.ctx, "f"), r.put(b, "g", "")} {
			r.fails(syscall.EIO, err)
			r.equal(errors.Is(err, fs.ErrNotExist), false)
		}
	})
	err := pathfs.PathError("open", "f", errs.New(errs.Unreachable, "replicas said %w and %w", errs.NotExist, syscall.ENOENT))
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, errs.NotExist) || !errors.Is(err, errs.Unreachable) {
		t.Errorf("%v has the wrong kind", err)
	}
}

func TestSyncSaysWhenItIsDegraded(t *testing.T) {
	both(t, three, func(r *rig) {
		a := r.on(0)
		r.Partition(0)
		time.Sleep(time.Minute)
		r.ok(r.put(a, "f", "f"))
		r.fails(pathfs.ErrDegraded, a.Sync(r.ctx))
		r.Heal()
		time.Sleep(time.Minute)
		r.ok(a.Sync(r.ctx))
	})
}

func TestLocksExcludeFlockAndFcntlElsewhere(t *testing.T) {
	both(t, three, func(r *rig) {
		f, ctx := r.open(r.on(0), "f"), r.ctx
		mount := must(r.Machines[1].FS(vfs.Options{}))
		other := must(mount.Open(ctx, must(mount.StatPath(ctx, "f")).ID, vfs.OpenFlags{Write: true}))
		defer func() { r.ok(other.Release(ctx)) }()
		for _, flock := range []bool{true, false} {
			theirs := func(kind vfs.LockKind) error {
				return other.Lock(ctx, vfs.Lock{Owner: 1, Flock: flock, Start: 5, End: math.MaxInt64, Kind: kind}, false)
			}
			r.ok(f.TryLock(ctx, pathfs.Shared), theirs(vfs.ReadLock), theirs(vfs.Unlocked))
			r.fails(errs.WouldBlock, theirs(vfs.WriteLock))
			r.ok(f.Lock(ctx, pathfs.Exclusive))
			r.fails(errs.WouldBlock, theirs(vfs.ReadLock))
			r.ok(f.Lock(ctx, pathfs.Unlocked), theirs(vfs.WriteLock))
			r.fails(errs.WouldBlock, f.TryLock(ctx, pathfs.Shared))
			limited, cancel := context.WithTimeout(ctx, time.Minute) // longer than a client bears silence
			r.fails(context.DeadlineExceeded, f.Lock(limited, pathfs.Shared))
			cancel()
			var waiting sync.WaitGroup
			waiting.Go(func() { r.equal(f.Lock(ctx, pathfs.Exclusive), nil) })
			time.Sleep(time.Second)
			r.ok(theirs(vfs.Unlocked))
			waiting.Wait()
			r.ok(f.Lock(ctx, pathfs.Unlocked))
		}
	})
}

func TestALostLockRefusesAPut(t *testing.T) {
	both(t, three, func(r *rig) {
		a, b := r.on(0), r.on(1)
		f := r.open(a, "f")
		r.ok(f.Lock(r.ctx, pathfs.Exclusive), r.put(a, "f", "mine"), a.Sync(r.ctx))
		r.Partition(0)
		r.ok(r.open(b, "f").Lock(r.ctx, pathfs.Exclusive), r.put(b, "f", "theirs"))
		r.Heal()
		time.Sleep(time.Minute)
		r.fails(pathfs.ErrLockLost, r.put(a, "f", "late"))
		r.fails(pathfs.ErrLockLost, f.TryLock(r.ctx, pathfs.Exclusive))
		r.has(b, "f", "theirs")
	})
}
