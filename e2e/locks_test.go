//go:build linux

package e2e

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

// lockScript takes a lock on bytes 10 to 19, or a flock, and holds it until its input ends.
const lockScript = `
import fcntl, signal, sys
signal.signal(signal.SIGINT, signal.default_int_handler)
f = open(sys.argv[1], "r+")
try:
    print("asking", flush=True)
    if sys.argv[2] == "flock":
        fcntl.flock(f, fcntl.LOCK_EX)
    else:
        fcntl.lockf(f, fcntl.LOCK_EX, 10, 10)
    print("holding", flush=True)
except KeyboardInterrupt:
    print("interrupted", flush=True)
sys.stdin.read()
`

// locker is a process that waits for a lock, and then holds it.
type locker struct {
	t     *testing.T
	cmd   *exec.Cmd
	input io.Closer
	lines chan string
}

func (m *machine) locker(name, kind string) *locker {
	m.t.Helper()
	l := &locker{t: m.t, cmd: exec.Command("python3", "-c", lockScript, m.path(name), kind), lines: make(chan string, 64)}
	out, err := l.cmd.StdoutPipe()
	must(m.t, err)
	l.cmd.Stderr = l.cmd.Stdout
	l.input, err = l.cmd.StdinPipe()
	must(m.t, errors.Join(err, l.cmd.Start()))
	m.t.Cleanup(l.kill)
	go func() {
		defer close(l.lines)
		for lines := bufio.NewScanner(out); lines.Scan(); {
			l.lines <- lines.Text()
		}
	}()
	return l.says("asking")
}

func (l *locker) says(want string) *locker {
	l.t.Helper()
	select {
	case got := <-l.lines:
		if got != want {
			l.kill()
			for line := range l.lines {
				got += "\n" + line
			}
			l.t.Fatalf("the locker said %q, want %q", got, want)
		}
	case <-time.After(patience):
		l.t.Fatalf("the locker hasn't said %q", want)
	}
	return l
}

// waits checks that it gets nothing for a moment, in which its call reaches the node.
func (l *locker) waits() *locker {
	l.t.Helper()
	select {
	case got := <-l.lines:
		l.t.Fatalf("a locker that should wait said %q", got)
	case <-time.After(300 * time.Millisecond):
	}
	return l
}

func (l *locker) kill() { _, _ = l.cmd.Process.Kill(), l.cmd.Wait() }

func lockRange(f *os.File, kind int16, start, length int64) error {
	return unix.FcntlFlock(f.Fd(), unix.F_SETLK, &unix.Flock_t{Type: kind, Start: start, Len: length})
}

func tryFlock(f *os.File) error { return unix.Flock(int(f.Fd()), unix.LOCK_EX|unix.LOCK_NB) }

func wantErrno(t *testing.T, what string, err error, want syscall.Errno) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Errorf("%s: got %v, want %v", what, err, want)
	}
}

func TestLocksAcrossMounts(t *testing.T) {
	for kind, try := range map[string]func(*os.File) error{
		"flock": tryFlock,
		"fcntl": func(f *os.File) error { return lockRange(f, unix.F_RDLCK, 19, 5) },
	} {
		t.Run(kind, func(t *testing.T) {
			a, b, c := founder(t).trio()
			a.write("file", "")
			a.sync()
			holder, f := a.locker("file", kind).says("holding"), c.open("file", os.O_RDWR)
			wantErrno(t, "trying", try(f), unix.EAGAIN)

			waiter := b.locker("file", kind).waits()
			must(t, waiter.cmd.Process.Signal(os.Interrupt))
			waiter.says("interrupted")

			waiter = b.locker("file", kind).waits()
			must(t, holder.input.Close())
			waiter.says("holding")

			holder = a.locker("file", kind).waits()
			waiter.kill()
			holder.says("holding")

			waiter = b.locker("file", kind).waits()
			start := time.Now()
			a.kill()
			waiter.says("holding")
			t.Logf("the lock of a killed node was free after %v", time.Since(start))
			wantErrno(t, "trying", try(f), unix.EAGAIN)
			waiter.kill()
			eventually(t, func() error { return try(f) })
		})
	}
}

func TestRangeLocks(t *testing.T) {
	a := founder(t)
	b := a.add("b", "writer")
	a.write("file", "")
	one, two := a.open("file", os.O_RDWR), b.open("file", os.O_RDWR)
	must(t, errors.Join(lockRange(one, unix.F_WRLCK, 10, 10), lockRange(two, unix.F_WRLCK, 0, 10), lockRange(two, unix.F_WRLCK, 20, 0)))
	found := unix.Flock_t{Type: unix.F_RDLCK}
	if err := unix.FcntlFlock(two.Fd(), unix.F_GETLK, &found); err != nil || found != (unix.Flock_t{Type: unix.F_WRLCK, Start: 10, Len: 10}) {
		t.Errorf("F_GETLK found %+v, %v", found, err)
	}
	must(t, errors.Join(lockRange(one, unix.F_RDLCK, 10, 5), lockRange(two, unix.F_RDLCK, 10, 5), tryFlock(two)))
	wantErrno(t, "the part that is still written", lockRange(two, unix.F_RDLCK, 15, 1), unix.EAGAIN)
	a.has("file", "") // closing any handle drops the process's locks
	must(t, lockRange(two, unix.F_WRLCK, 0, 0))
}

func TestAKilledOrFrozenHolderOnlyDelaysOthers(t *testing.T) {
	for _, sig := range []syscall.Signal{syscall.SIGKILL, syscall.SIGSTOP} {
		t.Run(unix.SignalName(sig), func(t *testing.T) {
			a, b, _ := founder(t).trio()
			a.write("file", "first")
			a.sync()
			// Another process holds the file: this one's forks would wait for the frozen node to close it.
			late := exec.Command("python3", "-c", `
import fcntl, os, sys
f = os.open(sys.argv[1], os.O_RDWR)
fcntl.flock(f, fcntl.LOCK_EX)
os.write(f, b"early")
os.fsync(f)
print(flush=True)
sys.stdin.read()
try:
    os.pwrite(f, b"late!", 0)
    os.fsync(f)
    os.close(f)
except OSError as err:
    print("refused:", err)`, a.path("file"))
			input, err := late.StdinPipe()
			must(t, err)
			output, err := late.StdoutPipe()
			must(t, errors.Join(err, late.Start()))
			defer func() { _, _, _ = a.process.Process.Signal(syscall.SIGCONT), input.Close(), late.Wait() }()
			_, err = output.Read(make([]byte, 1))
			must(t, errors.Join(err, a.process.Process.Signal(sig)))

			start, f := time.Now(), b.open("file", os.O_RDWR)
			eventually(t, func() error { return tryFlock(f) })
			b.has("file", "early")
			_, err = f.WriteString("next!")
			must(t, errors.Join(err, f.Sync(), f.Close()))
			t.Logf("the next holder was done after %v", time.Since(start))
			if sig == syscall.SIGKILL {
				return
			}

			must(t, errors.Join(a.process.Process.Signal(syscall.SIGCONT), input.Close()))
			said, err := io.ReadAll(output)
			must(t, err)
			meet(3, a, b)
			a.has("file", "next!")
			b.has("file", "next!")
			if copies := b.conflicts(); len(copies) == 1 {
				b.has(copies[0].VolumePath, "late!")
			} else if !strings.HasPrefix(string(said), "refused") {
				t.Errorf("the late write was neither refused nor kept: %v", copies)
			}
		})
	}
}

func TestARoutedVolume(t *testing.T) {
	a, b, c := founderWith(t, "--placement", "routed").trio()
	d := a.add("d", "writer")
	d.sees(4)
	const files = 12 // so that each member is a replica of some, and not of others
	for i := range files {
		a.write(fmt.Sprint(i), string(noiseBytes(byte(i), 100_000)))
	}
	a.write("file", "text")
	f := b.open("file", os.O_RDWR)
	wantErrno(t, "flock", tryFlock(f), unix.ENOLCK)
	wantErrno(t, "fcntl", lockRange(f, unix.F_WRLCK, 0, 0), unix.ENOLCK)
	must(t, f.Close())
	a.sync()
	a.kill()
	for i := range files {
		d.has(fmt.Sprint(i), string(noiseBytes(byte(i), 100_000)))
	}
	c.write("file", "without a")
	b.has("file", "without a")
}
