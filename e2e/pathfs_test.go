//go:build linux

package e2e

import (
	"errors"
	"os"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"p2pfs/internal/daemon/control"
	"p2pfs/internal/daemon/home"
	"p2pfs/internal/errs"
	"p2pfs/internal/pathfs"
)

func (m *machine) view() *pathfs.FS {
	m.t.Helper()
	client, err := control.Connect(home.Dir(m.home))
	must(m.t, err)
	view, err := client.Files(m.t.Context(), pathfs.Options{})
	must(m.t, err)
	m.t.Cleanup(func() { _ = view.Close() })
	return view
}

func TestFilesOverTheControlSocketAgreeWithMounts(t *testing.T) {
	a := founder(t)
	b, ctx, view := a.add("b", "writer"), t.Context(), a.view()
	for _, text := range []string{"first", strings.Repeat("long ", pathfs.MaxIO), "last"} {
		must(t, view.Put(ctx, pathfs.Whole{Path: "f", Data: []byte(text), Perm: 0o644})[0].Err)
		a.has("f", text)
		b.has("f", text)
	}
	f, err := view.OpenFile(ctx, "f", os.O_RDWR, 0)
	must(t, err)
	must(t, f.TryLock(ctx, pathfs.Exclusive))
	other := b.open("f", os.O_RDWR)
	wantErrno(t, "flock", tryFlock(other), unix.EAGAIN)
	wantErrno(t, "fcntl", lockRange(other, unix.F_RDLCK, 1, 1), unix.EAGAIN)

	_, err = f.WriteAt(ctx, []byte("open"), 0)
	must(t, err)
	a.stop()
	b.has("f", "open")
	if err := f.Sync(ctx); !errors.Is(err, errs.Unreachable) {
		t.Errorf("after the node's stop, a call gave %v", err)
	}
}
