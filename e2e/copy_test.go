//go:build linux

package e2e

import (
	"bufio"
	"bytes"
	"errors"
	"io"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

// plantForCopy is plant, with what a copy's top folder then has.
func plantForCopy(t *testing.T, root string) manifest {
	want := plant(t, root, 1)
	top := want["."]
	top.Xattrs = "user.p2pfs.copy-of=tree;"
	want["."] = top
	return want
}

func TestPutAndGetAgreeWithAMount(t *testing.T) {
	a := founder(t)
	b, dir := a.add("b", "writer"), t.TempDir()
	want := plantForCopy(t, dir+"/tree")
	a.ok("put", dir+"/tree", ":/tree")
	b.hasTree("tree", want)
	b.ok("get", ":/tree", dir+"/copy")
	if got := survey(t, dir+"/copy"); !maps.Equal(got, want) {
		t.Errorf("the copy differs: its top is %+v", got["."])
	}
	if _, stderr, _ := a.run("put", a.path("tree/a"), ":/tree/a/b"); !strings.Contains(stderr, "into itself") {
		t.Errorf("a copy into itself says %s", stderr)
	}
	if found := a.ok("search", ":/tree/link"); found != ":/tree/link\n" {
		t.Errorf("beside a mount, search prints %q", found)
	}

	must(t, unix.Mkfifo(dir+"/fifo", 0o600))
	reading := exec.Command("cmp", dir+"/fifo", dir+"/tree/twin")
	must(t, reading.Start())
	a.ok("get", ":/tree/twin", dir+"/fifo")
	must(t, reading.Wait())

	a.ok("pause")
	for _, args := range [][]string{{"put", dir + "/tree/twin", ":/"}, {"put", dir + "/tree/twin", ":/"}, {"mkdir", ":/new"}} {
		if _, stderr, status := a.run(args...); status != 1 || !strings.Contains(stderr, "not on a majority") {
			t.Errorf("with no majority, %s exits with %d: %s", args[0], status, stderr)
		}
	}
}

func TestAGuestCopiesTreesWithNoHomeAndNoFUSE(t *testing.T) {
	a := founder(t)
	want := plantForCopy(t, a.path("tree"))
	writer, reader := newVisitor(t, a.ok("invite", "--guest", "--role", "writer")), newVisitor(t, a.ok("invite", "--guest"))
	dir, user := filepath.Dir(newMachine(t, "guest").home), (*syscall.Credential)(nil)
	must(t, errors.Join(os.Mkdir(dir+"/home", 0o755), os.Mkdir(dir+"/tmp", 0o755)))
	if os.Geteuid() == 0 {
		user = &syscall.Credential{Uid: 65534, Gid: 65534}
		must(t, exec.Command("chown", "-R", "65534:65534", dir).Run())
	}
	run := func(v visitor, args ...string) (string, error) {
		cmd := v.command(args...)
		cmd.Dir, cmd.Env, cmd.SysProcAttr.Credential = dir, append(cmd.Env, "PATH=", "HOME="+dir+"/home", "TMPDIR="+dir+"/tmp"), user
		said, err := cmd.CombinedOutput()
		return string(said), err
	}
	if said, err := run(reader, "get", ":/tree", "tree"); err != nil || !maps.Equal(survey(t, dir+"/tree"), want) {
		t.Fatalf("get hasn't fetched the tree: %v: %s", err, said)
	}
	if said, err := run(reader, "put", "tree", ":/back"); err == nil || !strings.Contains(said, "read-only") {
		t.Errorf("a reader's put says %s", said)
	}
	if said, err := run(writer, "put", "tree", ":/back"); err != nil {
		t.Fatalf("%v: %s", err, said)
	}
	a.hasTree("back", want)
	must(t, errors.Join(os.Remove(dir+"/home"), os.Remove(dir+"/tmp"))) // they are empty
}

// piped is a command whose stdin, stdout and stderr the test holds.
type piped struct {
	*exec.Cmd
	t           *testing.T
	in          io.WriteCloser
	out, errOut *os.File
}

func (m *machine) pipe(args ...string) piped {
	p := piped{Cmd: m.command(args...), t: m.t}
	var err [3]error
	var stdout, stderr *os.File
	p.in, err[0] = p.StdinPipe()
	p.out, stdout, err[1] = os.Pipe()
	p.errOut, stderr, err[2] = os.Pipe()
	must(m.t, errors.Join(err[:]...))
	p.Stdout, p.Stderr = stdout, stderr
	must(m.t, errors.Join(p.Start(), stdout.Close(), stderr.Close()))
	giveUp := time.AfterFunc(patience, func() { _ = p.Process.Kill() })
	m.t.Cleanup(func() { _, _, _, _ = giveUp.Stop(), p.Process.Kill(), p.out.Close(), p.errOut.Close() })
	return p
}

// printing returns once the command has begun to print.
func (p piped) printing() piped {
	_, err := p.out.Read(make([]byte, 1))
	must(p.t, err)
	return p
}

// reading returns once the command has taken most of some input.
func (p piped) reading(data []byte) piped {
	_, err := p.in.Write(data)
	must(p.t, err)
	return p
}

func (p piped) ends(want string) {
	p.t.Helper()
	if _ = p.Wait(); p.ProcessState.String() != want {
		said, _ := io.ReadAll(p.errOut)
		p.t.Fatalf("%s ends with %v, want %s: %s", p.Args[3:], p.ProcessState, want, said)
	}
}

func TestCommandsShareATemporaryNode(t *testing.T) {
	t.Parallel()
	const ok = "exit status 0"
	a, data := newMachine(t, "a").start("serve"), noiseBytes(1, 3<<20)
	a.stop()

	interrupted := a.pipe("put", "-", ":/f").reading(data)
	must(t, errors.Join(interrupted.Process.Signal(syscall.SIGTERM), interrupted.in.Close()))
	interrupted.ends("signal: terminated")

	// The first command runs the node. Those that wait for their pipes let it exit.
	host := a.pipe("put", "-", ":/f").reading(data)
	if names := a.ok("ls"); names != "" {
		t.Errorf("unfinished puts have left %s", names)
	}
	if _, stderr, _ := a.run("mount", a.dir); !strings.Contains(stderr, "runs only for") {
		t.Errorf("a mount on a temporary node says %s", stderr)
	}
	must(t, os.WriteFile(a.output, data, 0o600))
	a.ok("put", a.output, ":/large")
	writer, reader, watcher := a.pipe("put", "-", ":/g").reading(data), a.pipe("cat", ":/large").printing(), a.pipe("watch", ":/")
	_, err := bufio.NewReader(watcher.errOut).ReadString('\n')
	must(t, errors.Join(err, host.in.Close()))
	host.ends(ok)

	if rest, err := io.ReadAll(reader.out); err != nil || !bytes.Equal(rest, data[1:]) {
		t.Errorf("cat goes on with %d bytes, and %v", len(rest), err)
	}
	reader.ends(ok)
	lines := bufio.NewScanner(watcher.out)
	for _, want := range []string{"the node has started again", ":/g"} {
		for lines.Scan() && !strings.HasSuffix(lines.Text(), want) {
		}
		if !strings.HasSuffix(lines.Text(), want) {
			t.Fatalf("watch ends without %q", want)
		}
		_ = writer.in.Close() // the second time it is closed already
	}
	writer.ends(ok)
	must(t, watcher.Process.Signal(syscall.SIGTERM))
	watcher.ends("signal: terminated")
	if a.ok("cat", ":/f", ":/g") != string(data)+string(data) {
		t.Error("the files differ from what was put")
	}

	closed := a.pipe("cat", ":/f").printing()
	must(t, closed.out.Close())
	closed.ends("exit status 141")
	if _, err := os.Stat(a.home + "/control.sock"); err == nil {
		t.Error("a closed pipe hasn't let the node stop")
	}
}
