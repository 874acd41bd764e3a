//go:build linux

package e2e

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"
)

func TestOneMachineWinsEachName(t *testing.T) {
	a := founder(t)
	b := a.add("b", "writer")
	for kind, claim := range map[string]func(path string) error{
		"dir": func(path string) error { return os.Mkdir(path, 0o755) },
		"file": func(path string) error {
			f, err := os.OpenFile(path, os.O_CREATE|os.O_EXCL|os.O_WRONLY, 0o644)
			if err != nil {
				return err
			}
			return f.Close()
		},
	} {
		for round := range 15 {
			var winners atomic.Int32
			together(t, func(m *machine) error {
				err := claim(m.path(fmt.Sprint(kind, round)))
				if err == nil {
					winners.Add(1)
				} else if errors.Is(err, fs.ErrExist) {
					return nil
				}
				return err
			}, a, b)
			if winners.Load() != 1 {
				t.Errorf("%s %d has %d winners", kind, round, winners.Load())
			}
		}
	}
}

func TestAppendsFromTwoMountsLoseNoLine(t *testing.T) {
	const lines = 100
	a := founder(t)
	b := a.add("b", "writer")
	a.write("log", "")
	line := func(m *machine, i int) string { return fmt.Sprintf("%s %0300d\n", m.name, i) }
	files := map[*machine]*os.File{a: a.open("log", os.O_WRONLY|os.O_APPEND), b: b.open("log", os.O_WRONLY|os.O_APPEND)}
	together(t, func(m *machine) (err error) {
		for i := 0; i < lines && err == nil; i++ {
			_, err = files[m].WriteString(line(m, i))
			time.Sleep(time.Millisecond) // or one would finish before the other has its turn
		}
		return err
	}, a, b)
	must(t, errors.Join(files[a].Close(), files[b].Close()))
	text, err := os.ReadFile(a.path("log"))
	must(t, err)
	b.has("log", string(text))
	next := map[string]int{}
	for got := range strings.Lines(string(text)) {
		if got != line(a, next["a"]) && got != line(b, next["b"]) {
			t.Fatalf("after %v comes %q", next, got)
		}
		next[got[:1]]++
	}
	if next["a"] != lines || next["b"] != lines || !slices.Equal(a.list(), []string{"log"}) {
		t.Errorf("the log has %v, and the folder %q", next, a.list())
	}
}

func TestAWriteElsewhereEndsCaching(t *testing.T) {
	for _, leases := range []string{"--leases=true", "--leases=false"} {
		t.Run(leases, func(t *testing.T) {
			a := founder(t, leases)
			b := a.add("b", "writer", leases)
			stat := func(name string) string {
				info, err := os.Stat(b.path(name))
				if err != nil {
					return errors.Unwrap(err).Error()
				}
				return fmt.Sprint(info.Size(), info.Mode())
			}
			const missing = "no such file or directory"
			// Each has a directory of its own, since one that was recalled isn't cached for a while.
			for dir, c := range map[string]struct {
				change        func(dir string) error
				name          string
				before, after string
			}{
				"grow":   {func(d string) error { return os.Truncate(d+"/f", 9) }, "f", "3 -rw-------", "9 -rw-------"},
				"chmod":  {func(d string) error { return os.Chmod(d+"/f", 0o400) }, "f", "3 -rw-------", "3 -r--------"},
				"unlink": {func(d string) error { return os.Remove(d + "/f") }, "f", "3 -rw-------", missing},
				"create": {func(d string) error { return os.Rename(d+"/f", d+"/g") }, "g", missing, "3 -rw-------"},
			} {
				must(t, errors.Join(os.Mkdir(a.path(dir), 0o755), os.WriteFile(a.path(dir+"/f"), []byte("old"), 0o600)))
				name := dir + "/" + c.name
				before := []string{stat(name), stat(name)}
				must(t, c.change(a.path(dir)))
				if after := stat(name); before[0] != c.before || before[1] != c.before || after != c.after {
					t.Errorf("%s: %q and then %q, want %q and %q", dir, before, after, c.before, c.after)
				}
			}
			for i := range 10 {
				a.write("page", fmt.Sprint("same size ", i))
				b.has("page", fmt.Sprint("same size ", i))
				b.has("page", fmt.Sprint("same size ", i))
			}
		})
	}
}

func TestReopeningALeasedFileSendsNothing(t *testing.T) {
	const opens = 200
	a := founder(t)
	b, c := a.add("b", "writer"), a.add("c", "writer", "--leases=false")
	a.write("file", "text")
	a.sync()
	cost := func(m *machine) int64 {
		m.has("file", "text")
		before := m.status().SentBytes
		for range opens {
			m.has("file", "text")
		}
		return m.status().SentBytes - before
	}
	// Heartbeats and status itself send a little, however many opens there are.
	with, without := cost(b), cost(c)
	t.Logf("%d opens sent %d bytes with leases, and %d without", opens, with, without)
	if with >= opens*32 || without < opens*32 {
		t.Error("want less than an inode's ID per open with leases, and more without")
	}
}
