package p2pfs_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/fstest"
	"time"

	"p2pfs"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func create(t *testing.T) (volume *p2pfs.Volume, home string) {
	t.Helper()
	home = t.TempDir()
	volume, err := p2pfs.Create(t.Context(), home, local("desk"))
	must(t, err)
	t.Cleanup(func() { _ = volume.Close() })
	return volume, home
}

func wantError(t *testing.T, what string, err, want error) {
	t.Helper()
	if _, is := errors.AsType[*fs.PathError](err); !is || !errors.Is(err, want) {
		t.Errorf("%s gave %#v (%v), want a PathError with %v", what, err, err, want)
	}
}

func TestItIsAnFS(t *testing.T) {
	v, _ := create(t)
	must(t, v.MkdirAll("a/b/empty", 0o755))
	files := map[string]string{"top": "", "a/small": "text", "a/b/chunked": strings.Repeat("0123456789", 1700), "a/é ü": "x"}
	for name, text := range files {
		must(t, v.WriteFile(name, []byte(text), 0o644))
	}
	must(t, errors.Join(v.Symlink("../top", "a/link"), v.Link("a/small", "hard"), v.Sync(t.Context())))
	must(t, fstest.TestFS(v, "top", "hard", "a/link", "a/b/empty", "a/b/chunked", "a/é ü"))

	past, err := v.At(t.Context(), time.Now())
	must(t, err)
	must(t, v.RemoveAll("a/b"))
	if text, err := past.ReadFile("a/b/chunked"); string(text) != files["a/b/chunked"] {
		t.Errorf("the past has %d bytes: %v", len(text), err)
	}
	wantError(t, "a write to the past", past.WriteFile("top", nil, 0o644), fs.ErrPermission)
	must(t, past.Close())

	must(t, v.WriteFile("a/\xff", []byte("latin"), 0o644))
	if text, err := v.ReadFile("a/\xff"); string(text) != "latin" {
		t.Errorf("a name that isn't UTF-8 has %q: %v", text, err)
	}
}

// root is what a Volume and an os.Root have in common.
type root[File any] interface {
	OpenFile(string, int, fs.FileMode) (File, error)
	WriteFile(string, []byte, fs.FileMode) error
	Mkdir(string, fs.FileMode) error
	MkdirAll(string, fs.FileMode) error
	Remove(string) error
	RemoveAll(string) error
	Rename(string, string) error
	Link(string, string) error
	Symlink(string, string) error
	Chmod(string, fs.FileMode) error
	Chown(string, int, int) error
	Lchown(string, int, int) error
	Chtimes(string, time.Time, time.Time) error
}

type file interface {
	fs.ReadDirFile
	io.WriteSeeker
	io.WriterAt
	Truncate(int64) error
	Sync() error
}

// exercise makes every call, rightly and wrongly, and returns the outcomes and the tree that is left.
func exercise[File file](t *testing.T, r root[File], tree fs.FS) (log []string) {
	note := func(what string, results ...any) {
		if err, failed := results[len(results)-1].(error); failed {
			results = []any{"failed", os.IsNotExist(err), os.IsExist(err), errors.Is(err, fs.ErrClosed), errors.Is(err, io.EOF)}
		}
		log = append(log, fmt.Sprint(what, results))
	}
	both := func(a any, err error) []any { return []any{a, err} }
	open := func(name string, flag int) File {
		f, err := r.OpenFile(name, flag, 0o666)
		note(fmt.Sprint("open ", name, flag), err)
		return f
	}
	note("mkdir", r.Mkdir("d", 0o777))
	note("mkdir again", r.Mkdir("d", 0o777))
	note("mkdir below nothing", r.Mkdir("x/y", 0o777))
	note("mkdirall", r.MkdirAll("d/e/f/", 0o750))
	note("write", r.WriteFile("d/../a", []byte("first"), 0o666))
	note("write again", r.WriteFile("a", []byte("second"), 0o600))
	note("write a directory", r.WriteFile("d", nil, 0o600))
	note("write outside", r.WriteFile("../a", nil, 0o600))
	note("symlink", errors.Join(r.Symlink("a", "in"), r.Symlink("../a", "out")))
	note("write through a link", r.WriteFile("in", []byte("third"), 0o600))
	note("write through a link out", r.WriteFile("out", nil, 0o600))
	note("link", r.Link("a", "d/hard"))
	note("link again", r.Link("a", "d/hard"))
	note("chmod", r.Chmod("in", 0o640))
	note("chown", errors.Join(r.Chown("a", -1, os.Getgid()), r.Lchown("out", os.Getuid(), -1)))
	note("remove what has entries", r.Remove("d"))
	note("remove nothing", r.Remove("x"))
	note("rename", r.Rename("d/e", "e"))
	note("rename nothing", r.Rename("d/e", "e"))
	note("removeall", errors.Join(r.RemoveAll("e/f"), r.RemoveAll("x")))

	open("a", os.O_RDWR|os.O_CREATE|os.O_EXCL)
	open("x", os.O_RDONLY)
	open("d", os.O_RDWR)
	f, p := open("b", os.O_RDWR|os.O_CREATE), make([]byte, 8)
	note("write", both(f.Write([]byte("hello")))...)
	note("write at", both(f.WriteAt([]byte("world"), 7))...)
	note("seek", both(f.Seek(-3, io.SeekEnd))...)
	note("read", both(f.Read(p))...)
	note("read the end "+string(p), both(f.Read(p))...)
	note("seek before the start", both(f.Seek(-20, io.SeekCurrent))...)
	note("list a file", both(f.ReadDir(1))...)
	note("truncate", errors.Join(f.Truncate(9), f.Sync(), f.Close()))
	note("read when closed", both(f.Read(p))...)
	note("close again", f.Close())
	f = open("b", os.O_WRONLY|os.O_APPEND)
	note("append", both(f.Write([]byte("!")))...)
	note("offset", both(f.Seek(0, io.SeekCurrent))...)
	note("write at in append mode", both(f.WriteAt(p, 0))...)
	note("read what is write-only", both(f.Read(p))...)
	note("close", f.Close())
	f = open("d", os.O_RDONLY)
	note("read a directory", both(f.Read(p))...)
	note("list", both(f.ReadDir(5))...)
	note("list the end", both(f.ReadDir(5))...)
	note("rewind", both(f.Seek(0, io.SeekStart))...)
	note("list again", both(f.ReadDir(-1))...)
	note("sync a directory", errors.Join(f.Sync(), f.Close()))

	note("chtimes", r.Chtimes("b", time.Time{}, time.Unix(1e9, 5)))
	must(t, fs.WalkDir(tree, ".", func(name string, e fs.DirEntry, err error) error {
		if err != nil || name == "." {
			return err
		}
		info, err := e.Info()
		if text, _ := fs.ReadFile(tree, name); err == nil {
			note(name, info.Mode(), string(text), info.ModTime().Equal(time.Unix(1e9, 5)))
		}
		return err
	}))
	return log
}

func TestItAgreesWithOSRoot(t *testing.T) {
	disk, err := os.OpenRoot(t.TempDir())
	must(t, err)
	defer disk.Close()
	v, _ := create(t)
	got, want := exercise(t, v, v), exercise(t, disk, disk.FS())
	for i := range min(len(got), len(want)) {
		if got[i] != want[i] {
			t.Errorf("got %q, want %q", got[i], want[i])
		}
	}
	if len(got) != len(want) {
		t.Errorf("got %d outcomes, want %d", len(got), len(want))
	}
}

func TestHomes(t *testing.T) {
	ctx, empty := t.Context(), filepath.Join(t.TempDir(), "none")
	_, err := p2pfs.Open(ctx, empty, local("x"))
	wantError(t, "opening an empty home", err, fs.ErrNotExist)
	for _, ticket := range []string{"", "nonsense"} {
		_, err = p2pfs.Join(ctx, empty, ticket, local("x"))
		wantError(t, "a bad ticket", err, fs.ErrInvalid)
	}
	if _, err := os.Stat(empty); err == nil {
		t.Error("a refusal has made the home")
	}

	first, home := create(t)
	must(t, first.WriteFile("f", []byte("kept"), 0o644))
	_, err = p2pfs.Create(ctx, home, local("x"))
	wantError(t, "making a second volume", err, fs.ErrExist)
	other, _ := create(t)
	ticket, err := other.Invite("writer", time.Hour)
	must(t, err)
	_, err = p2pfs.Join(ctx, home, ticket, local("x"))
	wantError(t, "another volume's ticket", err, fs.ErrExist)

	// The second uses the first's node, which therefore outlives the first.
	second, err := p2pfs.Open(ctx, home, nil)
	must(t, err)
	closed := make(chan error)
	go func() { closed <- first.Close() }()
	must(t, second.WriteFile("g", nil, 0o644))
	must(t, errors.Join(second.Close(), <-closed))
	_, err = first.Stat("f")
	wantError(t, "a closed volume", err, fs.ErrClosed)

	again, err := p2pfs.Open(ctx, home, nil)
	must(t, err)
	if text, err := again.ReadFile("f"); string(text) != "kept" {
		t.Errorf("after a restart the file has %q: %v", text, err)
	}
	must(t, again.Close())
}

func TestAGuestNeedsAGuestsTicket(t *testing.T) {
	v, _ := create(t)
	ticket, err := v.Invite("writer", time.Hour)
	must(t, err)
	for _, ticket := range []string{"", ticket} {
		_, err = p2pfs.OpenGuest(t.Context(), ticket)
		wantError(t, "OpenGuest", err, fs.ErrInvalid)
	}
}

func TestWaitsEndWithTheirContext(t *testing.T) {
	v, _ := create(t)
	holder, err := v.Create("f")
	must(t, err)
	waiter, err := v.Create("f")
	must(t, err)
	must(t, holder.Lock(t.Context(), p2pfs.Shared))
	changes, err := v.Watch(t.Context(), "f")
	must(t, err)
	limited, cancel := context.WithTimeout(t.Context(), 50*time.Millisecond)
	defer cancel()
	wantError(t, "a lock that is held", waiter.Lock(limited, p2pfs.Exclusive), context.DeadlineExceeded)
	must(t, errors.Join(holder.Unlock(), waiter.Lock(t.Context(), p2pfs.Exclusive), v.Close()))
	for _, err = range changes { // only the last one matters
	}
	if err == nil {
		t.Error("the stream ended with the node, and gave no error")
	}
}
