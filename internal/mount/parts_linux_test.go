package mount

import (
	"context"
	"fmt"
	"io/fs"
	"log/slog"
	"math/rand/v2"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"p2pfs/internal/errs"
	"p2pfs/internal/vfs"
)

func TestFailuresAreNeverENOENT(t *testing.T) {
	for _, err := range []error{
		errs.Unreachable, errs.Corrupt, errs.NewerFormat, errs.Kind(200), context.DeadlineExceeded,
		errs.New(errs.Unreachable, "wrapped: %w", errs.NotExist), &fs.PathError{Err: unix.ENOENT},
	} {
		if code := status(err); code != fuse.EIO {
			t.Errorf("%v is %v", err, code)
		}
	}
}

func TestNodesCountLookups(t *testing.T) {
	table, id := newNodes(vfs.ID{1}), vfs.ID{2}
	n, _ := table.remember(id, false)
	number := n.number
	table.remember(id, false)
	table.forget(fuse.FUSE_ROOT_ID, 9)
	if table.forget(number, 1); table.find(number) == nil || table.find(fuse.FUSE_ROOT_ID) == nil {
		t.Error("a node was forgotten early")
	}
	table.forget(number, 1)
	if n, again := table.remember(id, false); table.find(number) != nil || again || n.number == number {
		t.Error("a node was kept, or its number used again")
	}
}

// flakyListing fails a tenth of its fetches.
type flakyListing struct {
	names []string
	rng   *rand.Rand
}

func (flakyListing) Self() vfs.DirEntry   { return vfs.DirEntry{} }
func (flakyListing) Parent() vfs.DirEntry { return vfs.DirEntry{} }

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
		if len(c.window) > 100+pageLength {
			t.Fatalf("the window has %d entries", len(c.window))
		}
		if offset += rng.IntN(len(got) + 1); rng.IntN(10) == 0 {
			offset = rng.IntN(len(all) + 10)
		}
	}
}

func TestWhichInterruptsCancel(t *testing.T) {
	const work = 10 * time.Second
	for name, c := range map[string]struct {
		signal      unix.Signal // 0 if unknown
		interrupted bool
		want        time.Duration
	}{
		"SIGINT": {unix.SIGINT, true, watchEvery}, "SIGURG": {unix.SIGURG, true, work},
		"unknown": {0, true, blindGrace}, "close": {unix.SIGINT, false, work},
	} {
		synctest.Test(t, func(t *testing.T) {
			cs, start := newCalls(), time.Now()
			cs.signals = func(uint32) (uint64, bool) { return 1 << c.signal >> 1, c.signal != 0 }
			var interrupt chan struct{}
			if c.interrupted {
				interrupt = make(chan struct{})
				close(interrupt)
			}
			ok(t, cs.run(interrupt, 1, func(ctx context.Context) error {
				select {
				case <-ctx.Done():
				case <-time.After(work):
				}
				return nil
			}))
			if took := time.Since(start); took != c.want {
				t.Errorf("%s: the call took %v, want %v", name, took, c.want)
			}
		})
	}
}

// awkward blocks in one lookup, and panics in the others.
type awkward struct {
	*adapter
	blocked chan (<-chan struct{})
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

func TestPanicsSignalsAndReadOnlyOnARealMount(t *testing.T) {
	log, dir := slog.New(slog.DiscardHandler), t.TempDir()
	w := awkward{newAdapter(newVolume(t), log, false), make(chan (<-chan struct{}), 1)}
	server := must(fuse.NewServer(w, dir, fuseOptions(thisHost(), true, Options{}, log)))
	go server.Serve()
	defer func() { w.close(); ok(t, server.Unmount()) }()
	ok(t, server.WaitMount())
	if entry := must(mountAt(resolve(dir))); !strings.HasPrefix(entry.Options, "ro,") {
		t.Errorf("mounted with %s", entry.Options)
	}
	wantErr(t, "chmod", os.Chmod(dir, 0o700), unix.EROFS)
	_, err := os.Stat(dir + "/panic")
	wantErr(t, "a panic", err, unix.EIO)

	// The kernel reports only the first signal, which here is one to ignore.
	shell := exec.Command("sh", "-c", `trap : URG; trap 'exit 7' TERM; test -e "$0"; sleep 0`, dir+"/block")
	ok(t, shell.Start())
	interrupt := <-w.blocked
	ok(t, shell.Process.Signal(unix.SIGURG))
	<-interrupt
	if pending, known := pendingSignals(uint32(shell.Process.Pid)); !known || pending != 1<<(unix.SIGURG-1) {
		t.Errorf("pending signals are %x", pending)
	}
	ok(t, shell.Process.Signal(unix.SIGTERM))
	if err := shell.Wait(); shell.ProcessState.ExitCode() != 7 {
		t.Errorf("the shell ended with %v", err)
	}
}
