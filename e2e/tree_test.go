//go:build linux

package e2e

import (
	"crypto/sha256"
	"fmt"
	"io"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

// entry is all that is compared of one name.
type entry struct {
	Mode    fs.FileMode
	Mtime   int64  // nanoseconds
	Content string // a file's SHA-256, or a symlink's target
	Size    int64  // of a file
	Links   uint64 // of a file
	Sparse  bool
	Xattrs  string
}

// manifest is a tree, by relative path.
type manifest map[string]entry

func noise(seed byte) io.Reader { return rand.NewChaCha8([32]byte{seed}) }

func noiseBytes(seed byte, n int) []byte {
	data := make([]byte, n)
	_, _ = noise(seed).Read(data)
	return data
}

// plant writes a seeded tree, and returns what it meant to write, not what it reads back.
func plant(t *testing.T, root string, seed byte) manifest {
	t.Helper()
	random, want := rand.New(rand.NewPCG(uint64(seed), 0)), manifest{}
	at := func(name string) string { return filepath.Join(root, name) }
	note := func(name string, mode fs.FileMode, data []byte) {
		want[name] = entry{Mode: mode, Content: fmt.Sprintf("%x", sha256.Sum256(data)), Size: int64(len(data)), Links: 1}
	}
	file := func(name string, mode fs.FileMode, size int) {
		data := noiseBytes(byte(random.Uint32()), size)
		must(t, os.WriteFile(at(name), data, 0o600))
		note(name, mode, data)
	}
	change := func(name string, edit func(*entry)) {
		e := want[name]
		edit(&e)
		want[name] = e
	}
	for name, mode := range map[string]fs.FileMode{".": 0o755, "wide": 0o750, "a": 0o700, "a/b": 0o755, "a/b/c": 0o777 | fs.ModeSticky} {
		must(t, os.MkdirAll(at(name), 0o700))
		want[name] = entry{Mode: fs.ModeDir | mode}
	}
	for i := range 300 {
		file(fmt.Sprintf("wide/entry-%03d", i), 0o644, random.IntN(200))
	}
	for _, size := range []int{0, 1, 4095, 4096, 4097, 70_000, 1 << 20, 5<<20 + 17} {
		file(fmt.Sprintf("a/b/size-%d", size), 0o640, size)
	}
	file("a/b/c/run me", 0o755, 100)
	file("a/naïve \xff\n", 0o400, 100)
	file("a/"+strings.Repeat("n", 255), 0o600, 100)

	sparse := make([]byte, 24<<20)
	f, err := os.Create(at("sparse"))
	must(t, err)
	for _, off := range []int{0, 9<<20 + 5} {
		n := copy(sparse[off:], noiseBytes(seed, 10_000))
		_, err = f.WriteAt(sparse[off:off+n], int64(off))
		must(t, err)
	}
	must(t, f.Truncate(int64(len(sparse))))
	must(t, f.Close())
	note("sparse", 0o644, sparse)
	change("sparse", func(e *entry) { e.Sparse = true })

	for name, target := range map[string]string{"link": "a/b/size-1", "a/dangling": "/no/such/place"} {
		must(t, os.Symlink(target, at(name)))
		want[name] = entry{Mode: fs.ModeSymlink | 0o777, Content: target}
	}
	for _, name := range []string{"a", "a/b/size-70000"} {
		must(t, unix.Setxattr(at(name), "user.colour", []byte("blue\x00"+name), 0))
		change(name, func(e *entry) { e.Xattrs = "user.colour=blue\x00" + name + ";" })
	}
	must(t, os.Link(at("a/b/size-70000"), at("twin")))
	change("a/b/size-70000", func(e *entry) { e.Links = 2 })

	for name, e := range want {
		if e.Mode&fs.ModeSymlink == 0 {
			must(t, os.Chmod(at(name), e.Mode))
		}
		e.Mtime = time.Date(2020, 1, 1, 0, 0, len(name), 123456789+int(e.Size), time.UTC).UnixNano()
		stamp := unix.NsecToTimespec(e.Mtime)
		must(t, unix.UtimesNanoAt(unix.AT_FDCWD, at(name), []unix.Timespec{stamp, stamp}, unix.AT_SYMLINK_NOFOLLOW))
		want[name] = e
	}
	want["twin"] = want["a/b/size-70000"]
	return want
}

func survey(t *testing.T, root string) manifest {
	t.Helper()
	got := manifest{}
	must(t, filepath.Walk(root, func(path string, info fs.FileInfo, err error) error {
		must(t, err)
		e := entry{Mode: info.Mode(), Mtime: info.ModTime().UnixNano()}
		if info.Mode().IsRegular() {
			stat := info.Sys().(*syscall.Stat_t)
			e.Content, e.Size, e.Links = digest(t, path), info.Size(), uint64(stat.Nlink) //nolint:unconvert // narrower on arm64
			e.Sparse = e.Size > 1<<20 && stat.Blocks*512 < e.Size/4
		}
		if info.Mode()&fs.ModeSymlink != 0 {
			e.Content, err = os.Readlink(path)
			must(t, err)
		} else {
			e.Xattrs = xattrs(t, path)
		}
		name, err := filepath.Rel(root, path)
		got[name] = e
		return err
	}))
	return got
}

func digest(t *testing.T, path string) string {
	t.Helper()
	f, err := os.Open(path)
	must(t, err)
	defer f.Close()
	hash := sha256.New()
	_, err = io.Copy(hash, f)
	must(t, err)
	return fmt.Sprintf("%x", hash.Sum(nil))
}

func xattrs(t *testing.T, path string) (all string) {
	t.Helper()
	buf := make([]byte, 4096)
	n, err := unix.Listxattr(path, buf)
	must(t, err)
	for name := range strings.SplitSeq(string(buf[:n]), "\x00") {
		if strings.HasPrefix(name, "user.") {
			n, err := unix.Getxattr(path, name, buf)
			must(t, err)
			all += name + "=" + string(buf[:n]) + ";"
		}
	}
	return all
}

// hasTree fails unless the directory holds exactly want.
func (m *machine) hasTree(dir string, want manifest) {
	m.t.Helper()
	got := survey(m.t, m.path(dir))
	for name, e := range want {
		if got[name] != e {
			m.t.Fatalf("%s, %q:\n got %+v\nwant %+v", m.name, name, got[name], e)
		}
	}
	if len(got) != len(want) {
		m.t.Fatalf("%s has %d names, want %d", m.name, len(got), len(want))
	}
}
