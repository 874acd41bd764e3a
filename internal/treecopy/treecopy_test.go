//go:build linux

package treecopy

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"golang.org/x/sys/unix"

	"p2pfs/internal/errs"
	"p2pfs/internal/pathfs"
	"p2pfs/sim"
)

// rig is a volume in virtual time, and a working directory on the local disk.
type rig struct {
	*sim.World
	t    *testing.T
	ctx  context.Context
	view *pathfs.FS // of an ordinary user, whose permissions count
}

func inRig(t *testing.T, test func(r *rig)) {
	t.Chdir(t.TempDir())
	later := time.Now().Add(time.Hour) // the volume's ctimes follow the disk's
	synctest.Test(t, func(t *testing.T) {
		time.Sleep(time.Until(later))
		r := &rig{World: must(sim.New(sim.Config{Nodes: 3})), t: t, ctx: t.Context()}
		defer r.Close()
		r.view = must(pathfs.Open(r.ctx, must(r.Machines[0].Node().Volume()), pathfs.Options{User: &pathfs.User{UID: 1000, GID: 1000}}))
		defer r.view.Close()
		test(r)
	})
}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func (r *rig) ok(all ...error) {
	r.t.Helper()
	if err := errors.Join(all...); err != nil {
		r.t.Fatal(err)
	}
}

func (r *rig) equal(got, want string) {
	r.t.Helper()
	if got != want {
		r.t.Errorf("got  %.300q\nwant %.300q", got, want)
	}
}

// write makes local files, each with its path as its content.
func (r *rig) write(paths ...string) {
	for _, path := range paths {
		r.ok(os.MkdirAll(filepath.Dir(path), 0o755), os.WriteFile(path, []byte(path), 0o644))
	}
}

// between copies the sources to the last path, and returns the counts or the errors.
func (r *rig) between(ctx context.Context, from, to side, paths ...string) string {
	var failures []string
	report := &Report{Fail: func(err error) { failures = append(failures, err.Error()) }, Warn: func(text string) { r.t.Error(text) }}
	if err := run(ctx, from, to, paths[:len(paths)-1], paths[len(paths)-1], report); err != nil {
		return "stopped: " + err.Error()
	}
	slices.Sort(failures)
	return strings.Join(append(failures, fmt.Sprintf("%d+%d", report.Copied.Load(), report.Unchanged.Load())), "; ")
}

func (r *rig) local() local { return local{func(text string) { r.t.Error(text) }} }

func (r *rig) put(paths ...string) string {
	return r.between(r.ctx, r.local(), volume{r.view}, paths...)
}

func (r *rig) get(paths ...string) string {
	return r.between(r.ctx, volume{r.view}, r.local(), paths...)
}

// walk describes each name below a directory.
func (r *rig) walk(s side, dir string, describe func(path string, e entry) string) string {
	var all []string
	for e, err := range s.list(r.ctx, dir) {
		r.ok(err)
		path := dir + "/" + e.Name
		text := e.Name + describe(path, e)
		if e.Mode.IsDir() {
			text += "(" + r.walk(s, path, describe) + ")"
		}
		all = append(all, text)
	}
	return strings.Join(all, " ")
}

func (r *rig) names(s side, dir string) string {
	return r.walk(s, dir, func(string, entry) string { return "" })
}

func (r *rig) text(s side, path string) string {
	data, _, err := s.read(r.ctx, path)
	r.ok(err)
	return string(data)
}

// survey describes all that a copy must keep.
func (r *rig) survey(s side, dir string) string {
	return r.walk(s, dir, func(path string, e entry) string {
		text := fmt.Sprint(e.Mode, e.Mtime.UnixNano(), e.Target, must(s.xattrs(r.ctx, path, e)))
		if e.Mode.IsRegular() {
			text += fmt.Sprintf(" %d %x", e.Nlink, r.text(s, path))
		}
		return text + "\n"
	})
}

func noise(size int) []byte {
	p := make([]byte, size)
	must(rand.NewChaCha8([32]byte{}).Read(p))
	return p
}

func TestWhereASourceGoes(t *testing.T) {
	inRig(t, func(r *rig) {
		r.write("in/d/f", "in/e/f")
		r.equal(r.put("in", "in"), "2+0")
		for i, c := range []struct{ runs, want, said string }{
			{"in/d new", "dir() new(f)", "1+0"},
			{"in/d/ new/", "dir() new(f)", "1+0"},
			{"in/d dir", "dir(d(f))", "1+0"},
			{"in/d/ dir/", "dir(d(f))", "1+0"},
			{"in/d/. dir", "dir(f)", "1+0"},
			{"in/d/.. dir", "dir(d(f) e(f))", "2+0"},
			{"in/d in/e dir", "dir(d(f) e(f))", "2+0"},
			{"in/d/f dir", "dir(f)", "1+0"},
			{"in/d/f new", "dir() new", "1+0"},
			{"in/d new, in/d new", "dir() new(f)", "0+1"},
			{"in/d new, in/d/ new/", "dir() new(f)", "0+1"},
			{"in/d dir, in/d dir", "dir(d(f))", "0+1"},
			{"in/d/. new, in/d/. new", "dir() new(f)", "0+1"},
			{"in/d new, in/e new", "dir() new(e(f) f)", "1+0"},
			{"in/d/f new/", "dir()", "new/: there is no such folder"},
			{"in/d a/b", "dir()", "a/: there is no such folder"},
			{"in/d in/e new", "dir()", "new: there is no such folder"},
			{"in/d/f in/e/f dir", "dir(f)", "in/e/f: an earlier source has the same name; 1+0"},
			{"in/none in/d dir", "dir(d(f))", "in/none: no such file or directory; 1+0"},
			{"in/d/f new, in/d new", "dir() new", "new: it is no folder"},
			{"in/d dir/f, in/e/f dir", "dir(f(f))", "dir/f: it is a folder"},
		} {
			for _, to := range []side{volume{r.view}, r.local()} {
				from, top, said := side(r.local()), fmt.Sprint("case", i), ""
				if _, isLocal := to.(local); isLocal {
					from = volume{r.view}
				}
				r.ok(to.make(r.ctx, top, pathfs.Node{Mode: fs.ModeDir | 0o755}), to.make(r.ctx, top+"/dir", pathfs.Node{Mode: fs.ModeDir | 0o755}))
				for line := range strings.SplitSeq(c.runs, ",") {
					paths := strings.Fields(line)
					paths[len(paths)-1] = top + "/" + paths[len(paths)-1]
					said = r.between(r.ctx, from, to, paths...)
				}
				if got := r.names(to, top); got != c.want || !strings.Contains(said, c.said) {
					t.Errorf("%s to %T gives %q and %q, want %q and %q", c.runs, to, got, said, c.want, c.said)
				}
			}
		}
	})
}

func TestATreeComesBackAsItWasAndIsKeptUpToDate(t *testing.T) {
	inRig(t, func(r *rig) {
		r.write("in/ro/file", "in/ro/deep/caf\xe9\n", "in/a", "in/becomes-link", "in/split")
		r.ok(os.WriteFile("in/large", noise(pathfs.MaxIO+5), 0o640), os.WriteFile("in/holes", []byte("start"), 0o600), os.Truncate("in/holes", 1<<19),
			os.Symlink("/nowhere", "in/link"), os.Link("in/a", "in/ro/twin"), os.Link("in/split", "in/split2"), unix.Mkfifo("in/fifo", 0o604),
			unix.Setxattr("in/ro/file", "user.a", []byte("1"), 0), unix.Setxattr("in/ro", "user.b", nil, 0),
			os.Chmod("in/ro/file", 0o444), os.Chmod("in/ro", 0o555), os.Chmod("in/a", 0o755|fs.ModeSetuid))
		t.Cleanup(func() { _, _ = os.Chmod("in/ro", 0o755), os.Chmod("out/ro", 0o755) })
		roundTrip := func(put, got string) {
			t.Helper()
			r.equal(r.put("in", "v"), put)
			r.equal(r.get("v", "out"), got)
			want := r.survey(r.local(), "in")
			r.equal(r.survey(volume{r.view}, "v"), want)
			r.equal(r.survey(r.local(), "out"), want)
		}
		roundTrip("11+0", "11+0")
		if e := must(r.local().stat(r.ctx, "out/holes", false)); e.Allocated > e.Size/8 {
			t.Errorf("a file that is nearly all a hole takes %d bytes", e.Allocated)
		}
		revisions := func() string {
			return r.walk(volume{r.view}, ".", func(_ string, e entry) string { return e.Revision })
		}
		before := revisions()
		roundTrip("0+11", "0+11")
		r.equal(revisions(), before)

		r.ok(os.Chmod("in/ro", 0o755), os.Remove("in/ro/file"), os.WriteFile("in/ro/file", []byte("new"), 0o444), os.Chmod("in/ro", 0o555),
			os.WriteFile("in/a", []byte("both names"), 0), os.Chmod("in/large", 0o400), unix.Setxattr("in/holes", "user.c", []byte("3"), 0),
			os.Remove("in/link"), os.WriteFile("in/link", nil, 0o600), os.Remove("in/becomes-link"), os.Symlink("a", "in/becomes-link"),
			os.Remove("in/split"), os.WriteFile("in/split", []byte("its own"), 0o644))
		roundTrip("6+5", "7+4") // as the volume's clock is ahead, get renews split2 too
	})
}

func TestHolesAreNeitherReadNorWritten(t *testing.T) {
	inRig(t, func(r *rig) {
		const size, middle = 1 << 40, 1 << 39
		f := must(os.Create("in"))
		must(f.WriteAt([]byte("data"), middle))
		r.ok(f.Truncate(size), f.Close(), os.Chtimes("in", time.Time{}, time.Unix(1e9, 0)))
		r.equal(r.put("in", "v")+r.get("v", "out")+r.put("out", "v"), "1+01+00+1")
		out, e, err := r.local().open(r.ctx, "out")
		r.ok(err)
		defer out.Close()
		got := make([]byte, 4)
		if must(out.ReadAt(r.ctx, got, middle)); string(got) != "data" || e.Size != size || e.Allocated > 1<<16 {
			t.Errorf("the copy has %q, and takes %d of %d bytes", got, e.Allocated, e.Size)
		}
	})
}

func TestOnlyExactTimesAreTrusted(t *testing.T) {
	file := func(size, seconds, nanos, ctime int64) entry {
		return entry{Info: pathfs.Info{Size: size + maxCompared, Mtime: time.Unix(seconds, nanos), Ctime: time.Unix(ctime, 0)}}
	}
	for name, c := range map[string]struct {
		source, old entry
		want        likeness
	}{
		"equal":              {file(1, 10, 5, 10), file(1, 10, 5, 20), same},
		"another size":       {file(2, 10, 5, 10), file(1, 10, 5, 20), different},
		"another time":       {file(1, 12, 5, 12), file(1, 10, 5, 20), different},
		"the same second":    {file(1, 10, 6, 10), file(1, 10, 5, 20), unknown},
		"whole seconds":      {file(1, 10, 0, 10), file(1, 10, 0, 20), unknown},
		"rounded by FAT":     {file(1, 11, 5, 11), file(1, 10, 0, 20), unknown},
		"its time was reset": {file(1, 10, 5, 30), file(1, 10, 5, 20), unknown},
	} {
		if got := judge(c.source, c.old); got != c.want {
			t.Errorf("%s: got %d, want %d", name, got, c.want)
		}
	}
}

func TestAChangeWithinTheSameSecondIsCopied(t *testing.T) {
	inRig(t, func(r *rig) {
		for i, text := range []string{"one", "two", "six", "\x00\x00\x00"} {
			r.ok(os.WriteFile("in", []byte(text), 0o644))
			if text[0] == 0 { // all a hole
				r.ok(os.Truncate("in", 0), os.Truncate("in", 3))
			}
			r.ok(os.Chtimes("in", time.Time{}, time.Unix(1e9, []int64{0, 0, 7, 0}[i])))
			r.equal(r.put("in", "v")+r.get("v", "out"), "1+01+0")
			r.equal(r.text(r.local(), "out"), text)
			r.equal(r.put("in", "v")+r.get("v", "out"), "0+10+1")
		}
	})
}

func TestFilesOfOneClockTickAreToldApart(t *testing.T) {
	inRig(t, func(r *rig) {
		for _, dir := range []string{"one", "two"} {
			r.write(dir + "/small")
			r.ok(os.WriteFile(dir+"/large", append(noise(maxCompared), dir...), 0o644))
			for _, name := range []string{"/small", "/large"} {
				r.ok(os.Chtimes(dir+name, time.Time{}, time.Unix(1e9, 7)))
			}
		}
		r.equal(r.put("one/.", "v")+r.put("two/.", "v")+r.put("two/large", "v"), "2+01+11+0")
		r.equal(r.survey(volume{r.view}, "v"), r.survey(r.local(), "two"))
		r.equal(r.put("two/.", "v")+r.put("two/large", "v"), "0+20+1")
	})
}

// rival is a source that calls a function just before a name's copy is made.
type rival struct {
	side
	before func(path string)
}

func (r rival) xattrs(ctx context.Context, path string, e entry) (map[string][]byte, error) {
	r.before(path)
	return r.side.xattrs(ctx, path, e)
}

func TestPutsOfOneTreeMayOverlap(t *testing.T) {
	inRig(t, func(r *rig) {
		r.ok(os.Mkdir("in", 0o755), os.Symlink("a", "in/same"), os.Symlink("b", "in/other"))
		from := rival{r.local(), func(path string) {
			if path != "in" {
				_ = r.view.Symlink(r.ctx, "a", "v/"+filepath.Base(path)) // only the first call makes it
			}
		}}
		r.equal(r.between(r.ctx, from, volume{r.view}, "in", "v"), "1+1")
		r.equal(r.survey(volume{r.view}, "v"), r.survey(r.local(), "in"))
	})
}

func TestALogGoesWithItsDatabase(t *testing.T) {
	inRig(t, func(r *rig) {
		r.write("in/db", "in/db-wal", "in/other")
		r.equal(r.put("in", "v"), "3+0")
		r.ok(os.WriteFile("in/db", []byte("a checkpoint"), 0o644))
		r.equal(r.put("in", "v"), "2+1")
	})
}

// meddler is a source that calls a function after each read of a large file.
type meddler struct {
	side
	after func() error
}

type meddling struct {
	reader
	after func() error
}

func (m meddler) open(ctx context.Context, path string) (reader, entry, error) {
	r, e, err := m.side.open(ctx, path)
	if e.Size <= pathfs.MaxIO {
		return r, e, err
	}
	return meddling{r, m.after}, e, err
}

func (m meddling) ReadAt(ctx context.Context, p []byte, offset int64) (int, error) {
	n, err := m.reader.ReadAt(ctx, p, offset)
	return n, errors.Join(err, m.after())
}

func TestNoTornFileIsStored(t *testing.T) {
	inRig(t, func(r *rig) {
		v, large := volume{r.view}, noise(2*pathfs.MaxIO)
		r.write("in/large", "in/small")
		r.equal(r.put("in", "v")+r.get("v", "out"), "2+02+0")
		for said, after := range map[string]func() error{
			"in/large: " + errChanged.Error() + "; 0+1": func() error { return os.Chtimes("in/large", time.Time{}, time.Now()) },
			"in/large: input/output error; 0+1":         func() error { return unix.EIO },
		} {
			r.ok(os.WriteFile("in/large", large, 0o644))
			r.equal(r.between(r.ctx, meddler{r.local(), after}, v, "in", "v"), said)
			r.equal(r.text(v, "v/large"), "in/large")
		}
		r.equal(r.put("/proc/version", "v/"), "/proc/version: "+errChanged.Error()+"; 0+0")
		r.equal(r.put("in", "v"), "1+1")
		r.equal(r.between(r.ctx, meddler{v, func() error { return unix.EIO }}, r.local(), "v/large", "out"), ":/v/large: input/output error; 0+0")
		r.equal(r.names(r.local(), "out")+" "+r.text(r.local(), "out/large"), "large small in/large")
	})
}

func TestAnInterruptedCopyGoesOn(t *testing.T) {
	inRig(t, func(r *rig) {
		r.write("in/a", "in/z/b")
		r.ok(os.WriteFile("in/large", noise(2*pathfs.MaxIO), 0o644))
		v := volume{r.view}
		for _, c := range []struct {
			from, to     side
			source, dest string
		}{{r.local(), v, "in", "v"}, {v, r.local(), "v", "out"}} {
			ctx, cancel := context.WithCancel(r.ctx)
			r.equal(r.between(ctx, meddler{c.from, func() error { cancel(); return nil }}, c.to, c.source, c.dest), "stopped: context canceled")
			if got := r.names(c.to, c.dest); strings.Contains(got, "large") || strings.Contains(got, "part") {
				t.Errorf("the interruption has left %s", got)
			}
			if _, isLocal := c.to.(local); isLocal { // as after a kill
				r.ok(os.WriteFile(partPath(c.to, "out/large"), nil, 0o600))
			}
			r.between(r.ctx, c.from, c.to, c.source, c.dest)
			r.equal(r.survey(c.to, c.dest), r.survey(r.local(), "in"))
		}
	})
}

func TestGetFollowsNoSymlinkOfTheVolume(t *testing.T) {
	inRig(t, func(r *rig) {
		r.write("outside/file", "second/dir/file", "second/file")
		outside := must(filepath.Abs("outside"))
		r.ok(os.Mkdir("first", 0o755), os.Symlink(outside, "first/dir"), os.Symlink(outside+"/file", "first/file"))
		before := r.survey(r.local(), "outside")
		r.equal(r.put("first", "second", "."), "4+0")
		r.equal(r.get("first/.", "out"), "2+0")
		r.equal(r.get("second/.", "out"), "out/dir: "+errOverFile.Error()+"; 1+0")
		r.equal(r.get("first/dir", "link")+r.get("first/dir", "link")+r.get("first/file", "link"), "1+00+11+0")
		r.equal(r.get("second/file", "link"), "link: "+errOverSymlink.Error()+"; 0+0")
		r.equal(r.survey(r.local(), "outside"), before)
		for _, name := range []string{"..", ".", "../x", "a/b", "/x", ""} {
			if path, err := r.local().join("out", name); err == nil {
				t.Errorf("the name %q leads to %s", name, path)
			}
		}
	})
}

func TestOneFailureStopsOnlyWhatWouldFailToo(t *testing.T) {
	inRig(t, func(r *rig) {
		r.write("in/a", "in/b", "in/c/d")
		r.equal(r.put("in", "v"), "3+0")
		r.ok(r.view.SetAttr(r.ctx, "v/a", pathfs.Change{Mode: new(fs.FileMode(0))}))
		r.equal(r.get("v", "out"), ":/v/a: permission denied; 2+0")
		readOnly := must(r.view.Sub(r.ctx, pathfs.Options{ReadOnly: true}))
		r.equal(r.between(r.ctx, r.local(), volume{readOnly}, "in/a", "in/b", "."), "stopped: :/a: "+errs.ReadOnly.Error())
	})
}
