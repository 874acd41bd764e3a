package mount

import (
	"errors"
	"os"
	"runtime"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

// withoutFSetID runs work on a thread that may not keep set-ID bits, and that ends with it.
func withoutFSetID(work func() error) error {
	done := make(chan error)
	go func() {
		runtime.LockOSThread()
		header, caps := unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, [2]unix.CapUserData{}
		err := unix.Capget(&header, &caps[0])
		caps[0].Effective &^= 1 << unix.CAP_FSETID
		done <- errors.Join(err, unix.Capset(&header, &caps[0]), work())
	}()
	return <-done
}

func TestAChangeClearsSetIDBits(t *testing.T) {
	if byPath {
		t.Skip("libfuse decides that")
	}
	through := func(flags int, use func(*os.File) error) func(string) error {
		return func(path string) error {
			f := must(os.OpenFile(path, flags, 0))
			return errors.Join(use(f), f.Close())
		}
	}
	write := func(f *os.File) error { _, err := f.WriteString("x"); return err }
	dir := mounted(t)
	for name, change := range map[string]func(path string) error{
		"write":     through(os.O_WRONLY, write),
		"append":    through(os.O_WRONLY|os.O_APPEND, write),
		"O_TRUNC":   through(os.O_WRONLY|os.O_TRUNC, func(*os.File) error { return nil }),
		"ftruncate": through(os.O_WRONLY, func(f *os.File) error { return f.Truncate(1) }),
		"fallocate": through(os.O_WRONLY, func(f *os.File) error { return unix.Fallocate(int(f.Fd()), 0, 0, 100) }),
		"truncate":  func(path string) error { return os.Truncate(path, 1) },
		"chown":     func(path string) error { return os.Chown(path, os.Getuid(), -1) },
	} {
		for before, after := range map[uint32]uint32{0o6755: 0o755, 0o6644: 0o2644, 0o1644: 0o1644} {
			path := dir + "/" + name
			ok(t, errors.Join(os.WriteFile(path, []byte("old"), 0o600), unix.Chmod(path, before), os.Chtimes(path, time.Unix(1, 0), time.Unix(1, 0))))
			if got := stat(path).Mode &^ unix.S_IFMT; got != before {
				t.Fatalf("mode %o became %o with no change", before, got)
			}
			ok(t, withoutFSetID(func() error { return change(path) }))
			if got := stat(path).Mode &^ unix.S_IFMT; got != after {
				t.Errorf("%s took mode %o to %o, want %o", name, before, got, after)
			}
		}
	}
}
