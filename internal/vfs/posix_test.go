package vfs_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"p2pfs/inode"
	"p2pfs/internal/errs"
	"p2pfs/internal/member"
	"p2pfs/internal/vfs"
	"p2pfs/sim"
)

var (
	plain     = vfs.RenameFlags{}
	noReplace = vfs.RenameFlags{NoReplace: true}
	exchange  = vfs.RenameFlags{Exchange: true}
	writing   = vfs.OpenFlags{Write: true}
)

func TestEachRefusalHasItsKindAndChangesNothing(t *testing.T) {
	run(t, sim.Config{Nodes: 1}, func(_ *testing.T, _ *sim.World, users []*user) {
		u := users[0]
		u.do("mkdir d; mkdir d/e; mkdir empty; mkdir gone; write f 1; write g 2; write deleted 3")
		fs, ctx, gone, deleted, f, long := u.fs(), u.ctx, u.id("gone"), u.id("deleted"), u.id("f"), strings.Repeat("x", 256)
		u.do("rmdir gone; rm deleted")
		file, err := fs.Open(ctx, f, writing)
		u.ok(err)
		u.fails("lookup of nothing", errs.NotExist, second(u.find("no")))
		u.fails("lookup in a file", errs.NotDir, second(u.find("f/x")))
		u.fails("lookup of a long name", errs.NameTooLong, second(u.find(long)))
		u.fails("listing a file", errs.NotDir, second(fs.OpenDir(ctx, f)))
		u.fails("opening a directory", errs.IsDir, second(u.read("d")))
		u.fails("readlink of a file", errs.Invalid, second(fs.Readlink(ctx, f)))
		u.fails("mkdir over a file", errs.Exist, u.mkdir("f"))
		u.fails("mkdir in a file", errs.NotDir, u.mkdir("f/x"))
		u.fails("mkdir of a long name", errs.NameTooLong, u.mkdir(long))
		u.fails("make in a removed directory", errs.NotExist, second(fs.Make(ctx, gone, "x", vfs.Spec{})))
		for _, name := range []string{"", ".", "..", "a/b", "a\x00"} {
			u.fails("make of "+name, errs.Invalid, second(fs.Make(ctx, fs.Root(), name, vfs.Spec{})))
		}
		u.fails("a long symlink", errs.NameTooLong, u.make("s", vfs.Spec{Mode: vfs.TypeSymlink, Target: strings.Repeat("x", 4096)}))
		u.fails("exclusive create", errs.Exist, second(u.create("f", vfs.OpenFlags{Exclusive: true, Truncate: true})))
		u.fails("create over a directory", errs.IsDir, second(u.create("d", writing)))
		u.fails("link to a directory", errs.NotPermitted, u.link("d", "x"))
		u.fails("link over a name", errs.Exist, u.link("f", "g"))
		u.fails("link to a deleted file", errs.NotExist, second(fs.Link(ctx, deleted, fs.Root(), "x")))
		u.fails("unlink of nothing", errs.NotExist, u.unlink("no"))
		u.fails("unlink of a directory", errs.IsDir, u.unlink("empty"))
		u.fails("rmdir of a file", errs.NotDir, u.rmdir("f"))
		u.fails("rmdir of a parent", errs.NotEmpty, u.rmdir("d"))
		u.fails("rename of nothing", errs.NotExist, u.rename("no", "x", plain))
		u.fails("rename of a file over a directory", errs.IsDir, u.rename("f", "empty", plain))
		u.fails("rename of a directory over a file", errs.NotDir, u.rename("empty", "f", plain))
		u.fails("rename over a parent", errs.NotEmpty, u.rename("empty", "d", plain))
		u.fails("rename over its own parent", errs.NotEmpty, u.rename("d/e", "d", plain))
		u.fails("rename into itself", errs.Invalid, u.rename("d", "d/e/x", plain))
		u.fails("rename into a removed directory", errs.NotExist, fs.Rename(ctx, fs.Root(), "f", gone, "x", plain))
		u.fails("rename without replacing", errs.Exist, u.rename("f", "g", noReplace))
		u.fails("exchange with nothing", errs.NotExist, u.rename("f", "no", exchange))
		u.fails("exchange with its parent", errs.Invalid, u.rename("d/e", "d", exchange))
		u.fails("both flags", errs.Invalid, u.rename("f", "g", vfs.RenameFlags{NoReplace: true, Exchange: true}))
		u.fails("truncating a directory", errs.IsDir, second(fs.SetAttr(ctx, u.id("d"), vfs.Change{Size: new(int64)})))
		u.fails("a negative size", errs.Invalid, second(file.SetAttr(ctx, vfs.Change{Size: new(int64(-1))})))
		u.fails("a negative offset", errs.Invalid, second(file.Read(ctx, []byte{0}, -2)))
		u.fails("writing past the largest size", errs.TooBig, file.Write(ctx, []byte("xy"), inode.MaxSize-1))
		u.fails("allocating past the largest size", errs.TooBig, file.Allocate(ctx, inode.MaxSize, 1, vfs.AllocateFlags{}))
		u.fails("seeking past the end", errs.NoData, second(file.Seek(ctx, 1, false)))
		u.ok(file.Release(ctx))
		u.expect("d/ d/e/ empty/ f=1 g=2")
	})
}

func TestLinksAndRenamesAsAnotherMachineSeesThem(t *testing.T) {
	run(t, sim.Config{Nodes: 3}, func(t *testing.T, _ *sim.World, users []*user) {
		a, b := users[0], users[1]
		a.do("mkdir d; mkdir e; write f 1; write g 2; ln f d/h; mv f d/h")
		b.do("write d/h 3")
		a.expect("d/ d/h=3 e/ f=3 g=2")
		if f, h := b.stat("f"), a.stat("d/h"); f.Ino != h.Ino || f.Nlink != 2 || b.stat(".").Ino != 1 {
			t.Errorf("two links are %+v and %+v", f, h)
		}
		a.do("mv g f")
		if h := b.stat("d/h"); h.Nlink != 1 {
			t.Errorf("%d links are left", h.Nlink)
		}
		a.ok(a.rename("d/h", "e", exchange))
		a.ok(a.rename("f", "d/h/f", noReplace))
		b.expect("d/ d/h/ d/h/f=2 e=3")
		b.do("mkdir x; mv d/h x")
		a.expect("d/ e=3 x/ x/f=2")

		want := "d/ e=3 x/ x/f=2"
		for i := range 40 { // more names than stay inline
			a.ok(a.link("e", fmt.Sprint("d/\xff", i)))
			want += fmt.Sprintf(" d/\xff%d=3", i)
		}
		b.expect(want)
	})
}

func TestAttributes(t *testing.T) {
	run(t, sim.Config{Nodes: 2, Settings: member.Settings{Owners: true}}, func(t *testing.T, _ *sim.World, users []*user) {
		a, b, ctx := users[0], users[1], t.Context()
		a.ok(a.make("d", vfs.Spec{Mode: vfs.TypeDir | 0o2775, GID: 9}))
		a.ok(a.make("d/e", vfs.Spec{Mode: vfs.TypeDir | 0o700, UID: 5, GID: 6}))
		a.ok(a.make("s", vfs.Spec{Mode: vfs.TypeSymlink | 0o777, Target: "d/e"}))
		id, when := a.id("d/e"), time.Date(1600, 1, 1, 0, 0, 0, 123456789, time.UTC)
		a.ok(second(a.fs().SetAttr(ctx, id, vfs.Change{Mtime: &when})))
		if e := b.stat("d/e"); e.Mode != vfs.TypeDir|0o2700 || e.UID != 5 || e.GID != 9 || !e.Mtime.Equal(when) {
			t.Errorf("the directory is %+v", e)
		}
		if target, err := b.fs().Readlink(ctx, b.id("s")); target != "d/e" || b.stat("s").Size != 3 {
			t.Errorf("the symlink is %q, %v", target, err)
		}

		set := func(name, value string, flags vfs.XattrFlags) error {
			return a.fs().SetXattr(ctx, id, name, []byte(value), flags)
		}
		a.fails("replacing nothing", errs.NoAttr, set("user.b", "0", vfs.XattrFlags{Replace: true}))
		a.ok(set("user.b", "1", vfs.XattrFlags{Create: true}))
		a.ok(set("user.b", "2", vfs.XattrFlags{Replace: true}))
		a.ok(set("user.a", "", vfs.XattrFlags{}))
		a.fails("creating it again", errs.Exist, set("user.b", "3", vfs.XattrFlags{Create: true}))
		a.fails("a large value", errs.ValueTooBig, set("user.c", noise(64<<10+1), vfs.XattrFlags{}))
		value, err := b.fs().GetXattr(ctx, id, "user.b")
		if names, _ := b.fs().ListXattr(ctx, id); string(value) != "2" || !slices.Equal(names, []string{"user.a", "user.b"}) {
			t.Errorf("got %q, %v of %v", value, err, names)
		}
		b.ok(b.fs().RemoveXattr(ctx, id, "user.b"))
		a.fails("getting a removed one", errs.NoAttr, second(a.fs().GetXattr(ctx, id, "user.b")))
		a.fails("removing it again", errs.NoAttr, a.fs().RemoveXattr(ctx, id, "user.b"))
		for i := range 3 {
			a.ok(set(fmt.Sprint("user.", i), noise(64<<10), vfs.XattrFlags{}))
		}
		a.fails("too many large values", errs.NoSpace, set("user.3", noise(64<<10), vfs.XattrFlags{}))
	})
}

func TestAnOpenFileOutlivesItsName(t *testing.T) {
	for script, tree := range map[string]string{"rm f": "g=other", "mv g f": "f=other", "mv f h": "g=other h=old+new"} {
		run(t, sim.Config{Nodes: 2}, func(t *testing.T, _ *sim.World, users []*user) {
			a, b := users[0], users[1]
			a.do("write f old; write g other")
			f, err := a.create("f", writing)
			a.ok(err)
			a.ok(f.Write(a.ctx, []byte("+"), vfs.Append))
			a.do(script)
			a.ok(f.Write(a.ctx, []byte("new"), vfs.Append))
			a.ok(f.Sync(a.ctx))
			if got, err := a.readAll(f); got != "old+new" || (f.Stat().Nlink == 1) != (script == "mv f h") {
				t.Errorf("after %s it has %q, %v and %d links", script, got, err, f.Stat().Nlink)
			}
			a.ok(f.Flush(a.ctx))
			a.ok(f.Release(a.ctx))
			a.sync()
			b.expect(tree)
		})
	}
}

func TestAReaderSeesEverythingAndChangesNothing(t *testing.T) {
	run(t, sim.Config{Nodes: 2, Role: func(int) member.Role { return member.Reader }}, func(_ *testing.T, _ *sim.World, users []*user) {
		users[0].do("mkdir d; write f 1")
		r := users[1]
		for i, err := range []error{
			r.mkdir("x"), r.write("f", "2"), r.unlink("f"), r.rmdir("d"), r.link("f", "x"), r.rename("f", "x", plain),
			second(r.fs().Open(r.ctx, r.id("f"), writing)), second(r.fs().SetAttr(r.ctx, r.id("f"), vfs.Change{Perm: new(uint32)})),
			r.fs().SetXattr(r.ctx, r.id("f"), "user.a", nil, vfs.XattrFlags{}),
		} {
			r.fails(fmt.Sprint("change ", i), errs.ReadOnly, err)
		}
		r.expect("d/ f=1")
	})
}
