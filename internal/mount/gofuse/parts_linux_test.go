package gofuse

import (
	"context"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/hanwen/go-fuse/v2/fuse"
	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"

	"p2pfs/internal/errs"
	"p2pfs/internal/mount/fuseutil"
	"p2pfs/internal/vfs"
)

func TestFailuresAreNeverENOENT(t *testing.T) {
	for _, err := range []error{
		errs.Unreachable, errs.Corrupt, errs.NewerFormat, errs.Kind(200), context.DeadlineExceeded,
		errs.New(errs.Unreachable, "wrapped: %w", errs.NotExist), &fs.PathError{Err: unix.ENOENT},
	} {
		if code := Status(err); code != fuse.EIO {
			t.Errorf("%v is %v", err, code)
		}
	}
}

func TestNodesCountLookups(t *testing.T) {
	table, id := newInodes(vfs.ID{1}), vfs.ID{2}
	n, _ := table.rememberFile(id, place{})
	number := n.number
	table.rememberFile(id, place{})
	table.forget(fuse.FUSE_ROOT_ID, 9)
	if table.forget(number, 1); table.find(number) == nil || table.find(fuse.FUSE_ROOT_ID) == nil {
		t.Error("a node was forgotten early")
	}
	table.forget(number, 1)
	if n, again := table.rememberFile(id, place{}); table.find(number) != nil || again || n.number == number {
		t.Error("a node was kept, or its number used again")
	}
}

// flakyListing fails a tenth of its fetches.
type flakyListing struct {
	names []string
	rng   *rand.Rand
}

func (flakyListing) Self() vfs.DirEntry   { return vfs.DirEntry{Name: "."} }
func (flakyListing) Parent() vfs.DirEntry { return vfs.DirEntry{Name: ".."} }

func (flakyListing) LookupLeased(context.Context, vfs.DirEntry) (vfs.Attr, bool) {
	return vfs.Attr{}, false
}

func (l flakyListing) Next(_ context.Context, after string, limit int) (page []vfs.DirEntry, err error) {
	if l.rng.IntN(10) == 0 {
		return nil, errs.Unreachable
	}
	from, _ := slices.BinarySearch(l.names, after+"\x00")
	for _, name := range l.names[from:min(from+1+l.rng.IntN(limit), len(l.names))] {
		page = append(page, vfs.DirEntry{Name: name})
	}
	return page, nil
}

func TestCursorAtAnyOffset(t *testing.T) {
	rng, all := rand.New(rand.NewPCG(1, 2)), []string{".", ".."}
	for i := range 1500 {
		all = append(all, fmt.Sprintf("%04d", i))
	}
	var c cursor
	c.start(flakyListing{all[2:], rng})
	for offset, round := 0, 0; round < 2000; round++ {
		var got []string
		room := 1 + rng.IntN(100)
		err := c.read(t.Context(), uint64(offset), func(e vfs.DirEntry) bool {
			got = append(got, e.Name)
			return len(got) < room
		})
		if want := all[min(offset, len(all)):min(offset+room, len(all))]; err == nil && !slices.Equal(got, want) {
			t.Fatalf("at %d got %q, want %q", offset, got, want)
		}
		if len(c.window) > 100+fuseutil.PageLength {
			t.Fatalf("the window has %d entries", len(c.window))
		}
		if offset += rng.IntN(len(got) + 1); rng.IntN(10) == 0 {
			offset = rng.IntN(len(all) + 10)
		}
	}
}

// awkward panics in each lookup, but for that of "block", which lasts until it is cancelled.
type awkward struct {
	*adapter
	blocked chan (<-chan struct{}) // gets that request's interrupt
}

func (w awkward) Lookup(interrupt <-chan struct{}, h *fuse.InHeader, name string, _ *fuse.EntryOut) fuse.Status {
	return w.do(interrupt, h, func(ctx context.Context) error {
		if name != "block" {
			panic("planted")
		}
		w.blocked <- interrupt
		<-ctx.Done()
		return ctx.Err()
	})
}

func newAwkward(t *testing.T) awkward {
	return awkward{newAdapter(newVolume(t), testOptions(t)), make(chan (<-chan struct{}), 1)}
}

// mountWrapped serves an adapter through a wrapper that replaces some of its methods.
func mountWrapped(t *testing.T, wrapper fuse.RawFileSystem, a *adapter, readOnly bool) (dir string) {
	dir = t.TempDir()
	server := must(fuse.NewServer(wrapper, dir, a.mountOptions(readOnly)))
	go server.Serve()
	t.Cleanup(func() { (&Server{adapter: a}).Close(); ok(t, server.Unmount()) })
	ok(t, server.WaitMount())
	return dir
}

func TestPanicsAndReadOnlyOnARealMount(t *testing.T) {
	w := newAwkward(t)
	dir := mountWrapped(t, w, w.adapter, true)
	if entry := must(mountinfo.GetMounts(mountinfo.SingleEntryFilter(must(filepath.EvalSymlinks(dir)))))[0]; !strings.HasPrefix(entry.Options, "ro,") {
		t.Errorf("mounted with %s", entry.Options)
	}
	wantErr(t, "chmod", os.Chmod(dir, 0o700), unix.EROFS)
	_, err := os.Stat(dir + "/panic")
	wantErr(t, "a panic", err, unix.EIO)
}
