package vfs_test

import (
	"context"
	"errors"
	"maps"
	"math/rand/v2"
	"path"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"p2pfs/internal/errs"
	"p2pfs/internal/vfs"
	"p2pfs/sim"
)

// user works by path on one machine. A method that returns no error ends the test at one.
type user struct {
	*sim.Machine
	t     *testing.T
	ctx   context.Context
	opts  vfs.Options
	view  *vfs.Volume // of the past, if set
	loose bool        // a directory may show in two places
}

// run runs a test in virtual time, with a user on each machine.
func run(t *testing.T, cfg sim.Config, test func(t *testing.T, w *sim.World, u []*user)) {
	synctest.Test(t, func(t *testing.T) {
		w, err := sim.New(cfg)
		if err != nil {
			t.Fatal(err)
		}
		defer w.Close()
		var users []*user
		for _, m := range w.Machines {
			users = append(users, &user{Machine: m, t: t, ctx: t.Context()})
		}
		test(t, w, users)
	})
}

func second[T any](_ T, err error) error { return err }

func noise(size int) string {
	p := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{}).Read(p)
	return string(p)
}

func (u *user) ok(err error) {
	u.t.Helper()
	if err != nil {
		u.t.Fatalf("on n%d: %v", u.Index, err)
	}
}

func (u *user) fails(what string, kind errs.Kind, err error) {
	u.t.Helper()
	if err == nil || errs.KindOf(err) != kind {
		u.t.Errorf("%s gave %v, want %q", what, err, kind)
	}
}

func (u *user) fs() *vfs.FS {
	if u.view != nil {
		return u.view.FS(u.opts)
	}
	fs, err := u.FS(u.opts)
	u.ok(err)
	return fs
}

func (u *user) sync() {
	u.t.Helper()
	ctx, cancel := context.WithTimeout(u.ctx, 2*time.Minute)
	defer cancel()
	u.ok(second(u.Node().Sync(ctx, nil)))
}

func (u *user) find(p string) (id vfs.ID, err error) {
	id = u.fs().Root()
	for name := range strings.SplitSeq(path.Clean(p), "/") {
		if name != "." && err == nil {
			var a vfs.Attr
			a, err = u.fs().Lookup(u.ctx, id, name)
			id = a.ID
		}
	}
	return id, err
}

func (u *user) id(p string) vfs.ID {
	u.t.Helper()
	id, err := u.find(p)
	u.ok(err)
	return id
}

func (u *user) stat(p string) vfs.Attr {
	u.t.Helper()
	a, err := u.fs().Stat(u.ctx, u.id(p))
	u.ok(err)
	return a
}

func (u *user) make(p string, spec vfs.Spec) error {
	return second(u.fs().Make(u.ctx, u.id(path.Dir(p)), path.Base(p), spec))
}

func (u *user) mkdir(p string) error { return u.make(p, vfs.Spec{Mode: vfs.TypeDir | 0o755}) }

func (u *user) unlink(p string) error { return u.fs().Unlink(u.ctx, u.id(path.Dir(p)), path.Base(p)) }

func (u *user) rmdir(p string) error { return u.fs().Rmdir(u.ctx, u.id(path.Dir(p)), path.Base(p)) }

func (u *user) link(from, to string) error {
	return second(u.fs().Link(u.ctx, u.id(from), u.id(path.Dir(to)), path.Base(to)))
}

func (u *user) rename(from, to string, flags vfs.RenameFlags) error {
	return u.fs().Rename(u.ctx, u.id(path.Dir(from)), path.Base(from), u.id(path.Dir(to)), path.Base(to), flags)
}

func (u *user) create(p string, flags vfs.OpenFlags) (*vfs.File, error) {
	f, _, err := u.fs().Create(u.ctx, u.id(path.Dir(p)), path.Base(p), vfs.Spec{Mode: 0o644}, flags)
	return f, err
}

func (u *user) write(p, content string) error {
	f, err := u.create(p, vfs.OpenFlags{Write: true, Truncate: true})
	if err != nil {
		return err
	}
	return errors.Join(f.Write(u.ctx, []byte(content), 0), f.Flush(u.ctx), f.Sync(u.ctx), f.Release(u.ctx))
}

func (u *user) readAll(f *vfs.File) (string, error) {
	p := make([]byte, f.Stat().Size+1)
	n, err := f.Read(u.ctx, p, 0)
	return string(p[:n]), err
}

func (u *user) read(p string) (string, error) {
	id, err := u.find(p)
	if err != nil {
		return "", err
	}
	f, err := u.fs().Open(u.ctx, id, vfs.OpenFlags{})
	if err != nil {
		return "", err
	}
	defer func() { u.ok(f.Release(u.ctx)) }()
	return u.readAll(f)
}

// do runs commands such as "mkdir d; write d/f text; mv d/f g".
func (u *user) do(script string) {
	u.t.Helper()
	for line := range strings.SplitSeq(script, "; ") {
		arg := strings.Fields(line)
		u.ok(map[string]func() error{
			"mkdir": func() error { return u.mkdir(arg[1]) },
			"rmdir": func() error { return u.rmdir(arg[1]) },
			"rm":    func() error { return u.unlink(arg[1]) },
			"write": func() error { return u.write(arg[1], arg[2]) },
			"put":   func() error { u.put(arg[1], arg[2]); return nil },
			"ln":    func() error { return u.link(arg[1], arg[2]) },
			"mv":    func() error { return u.rename(arg[1], arg[2], vfs.RenameFlags{}) },
		}[arg[0]]())
	}
}

// walk adds each file under dir as "path=content", and each directory as "path/".
func (u *user) walk(dir string, out map[string]bool) {
	u.t.Helper()
	listing, err := u.fs().OpenDir(u.ctx, u.id(dir))
	u.ok(err)
	if !u.loose && listing.Parent().ID != u.id(path.Dir(dir)) {
		u.t.Errorf("on n%d, %s/.. is another directory", u.Index, dir)
	}
	for after := ""; ; {
		page, err := listing.Next(u.ctx, after, 7)
		if u.ok(err); len(page) == 0 {
			return
		}
		for _, e := range page {
			p := path.Join(dir, e.Name)
			if after = e.Name; e.Type == vfs.TypeDir {
				out[p+"/"] = true
				u.walk(p, out)
				continue
			}
			content, err := u.read(p)
			u.ok(err)
			out[p+"="+content] = true
		}
	}
}

// expect compares the whole tree with a list of what walk finds.
func (u *user) expect(tree string) {
	u.t.Helper()
	got, want := map[string]bool{}, map[string]bool{}
	for _, item := range strings.Fields(tree) {
		want[item] = true
	}
	if u.walk(".", got); !maps.Equal(got, want) {
		u.t.Errorf("n%d has %v\nwant %v", u.Index, got, want)
	}
}
