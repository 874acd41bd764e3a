//go:build linux

package scenario

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"time"

	"p2pfs/bench/internal/target"
)

func init() { All = append(All, Scenario{Name: "copy", Goal: true, run: copyFiles}) }

// cost is what one copy has taken.
type cost struct {
	wall, cpu time.Duration // the CPU time is that of its commands and of all nodes
	memory    int64         // the peak of its largest command, in bytes
}

// copyFiles compares put and get with cp -a through a mount. Each read is on a new member, which has nothing cached.
func copyFiles(l *lab) {
	const perDir, size = 100, 1 << 10
	files, writer := 10_000, l.Members()[0]
	if l.tiny {
		files = 20
	}
	scratch, err := l.Scratch()
	l.ok(err)
	source := filepath.Join(scratch, "source")
	for i := 0; i < files && l.err == nil; i++ {
		dir := filepath.Join(source, fmt.Sprintf("dir%04d", i/perDir))
		l.ok(os.MkdirAll(dir, 0o755))
		l.ok(os.WriteFile(filepath.Join(dir, fmt.Sprintf("file%06d", i)), noise(size), 0o644))
	}
	cp := func(from, to string) *exec.Cmd { return exec.CommandContext(l.ctx, "cp", "-a", from, to) }
	var most int64
	compare := func(name string, ours, mount cost) {
		l.note(name, ours.wall.Seconds(), "s", 0)
		l.note(name+", by cp -a through the mount", mount.wall.Seconds(), "s", 0)
		l.note(name+", CPU", ours.cpu.Seconds(), "s", 0)
		l.note(name+", CPU by cp -a through the mount", mount.cpu.Seconds(), "s", 0)
		l.note(name+" of small files", float64(ours.wall)/float64(mount.wall), "the mount's time", 0.6)
		most = max(most, ours.memory)
	}
	put := l.measure(writer, writer.Command(l.ctx, "put", source, ":/put"))
	compare("put", put, l.measure(writer, cp(source, filepath.Join(writer.Dir, "cp")), writer.Command(l.ctx, "sync", "--timeout", "10m")))

	read := func(name string, command func(reader *target.Member, dest string) *exec.Cmd) (c cost) {
		reader, err := l.Join()
		if !l.ok(err) {
			return c
		}
		dest := filepath.Join(scratch, name)
		c = l.measure(reader, command(reader, dest))
		if out, err := exec.CommandContext(l.ctx, "diff", "-rq", source, dest).CombinedOutput(); err != nil {
			l.ok(fmt.Errorf("what %s has read differs: %.300q", name, out))
		}
		l.ok(reader.Drop())
		return c
	}
	get := read("get", func(m *target.Member, dest string) *exec.Cmd { return m.Command(l.ctx, "get", ":/put", dest) })
	compare("get", get, read("cp", func(m *target.Member, dest string) *exec.Cmd { return cp(filepath.Join(m.Dir, "put"), dest) }))
	l.note("put and get, the peak memory of a command and its node", float64(most)/(1<<20), "MiB", 512)
}

// measure runs commands one after another on a member. Its memory includes that member's node.
func (l *lab) measure(on *target.Member, commands ...*exec.Cmd) (c cost) {
	_, err := l.Peaks()
	l.ok(err)
	before, err := l.CPUTime()
	start := time.Now()
	for _, cmd := range commands {
		if !l.ok(err) {
			return c
		}
		if said, err := cmd.CombinedOutput(); err != nil {
			l.ok(fmt.Errorf("%s: %w: %.300q", cmd, err, said))
			return c
		}
		c.cpu += cmd.ProcessState.UserTime() + cmd.ProcessState.SystemTime()
		c.memory = max(c.memory, cmd.ProcessState.SysUsage().(*syscall.Rusage).Maxrss<<10)
	}
	c.wall = time.Since(start)
	l.ok(on.Sync(l.ctx)) // the last replica's work counts too, and must not slow down what comes next
	after, err := l.CPUTime()
	l.ok(err)
	peaks, err := l.Peaks()
	l.ok(err)
	c.cpu, c.memory = c.cpu+after-before, c.memory+peaks[on.Name()]
	return c
}
