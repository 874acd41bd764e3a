//go:build linux

package e2e

import (
	"bytes"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
)

// visitor runs commands with a guest's ticket, no home, and a temporary folder of its own.
type visitor struct {
	t            *testing.T
	ticket, temp string
}

func newVisitor(t *testing.T, ticket string) visitor {
	v := visitor{t, strings.TrimSpace(ticket), t.TempDir()}
	t.Cleanup(func() { sweep(v.temp) })
	return v
}

func (v visitor) command(args ...string) *exec.Cmd {
	cmd := exec.Command(binary, args...)
	cmd.Env = []string{"PATH=" + os.Getenv("PATH"), "TMPDIR=" + v.temp, "P2PFS_TICKET=" + v.ticket}
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGTERM}
	return cmd
}

// expect runs a command that must exit with a status, and say some words but not the ticket.
func (v visitor) expect(status int, words string, args ...string) {
	v.t.Helper()
	cmd := v.command(args...)
	out, _ := cmd.CombinedOutput()
	if cmd.ProcessState.ExitCode() != status || !bytes.Contains(out, []byte(words)) || len(v.ticket) > 60 && bytes.Contains(out, []byte(v.ticket[20:60])) {
		v.t.Fatalf("p2pfs %s: want exit %d and %q, got %v:\n%s", strings.Join(args, " "), status, words, cmd.ProcessState, out)
	}
}

func (v visitor) mount(name string) (dir string) {
	v.t.Helper()
	dir = filepath.Join(v.temp, name)
	v.expect(0, "Mounted at", "mount", dir, "--background")
	return dir
}

func (v visitor) leftBehind() error {
	if entries, _ := os.ReadDir(v.temp); len(entries) > 0 {
		return &os.PathError{Op: "left behind", Path: entries[0].Name(), Err: os.ErrExist}
	}
	return nil
}

// guestPool returns an admin, and two storage members.
func guestPool(t *testing.T) (a, b, c *machine) {
	a = founder(t)
	b, c = a.add("b", "storage"), a.add("c", "storage")
	a.sync()
	return a, b, c
}

func TestGuestsMountWithNoHome(t *testing.T) {
	a, b, _ := guestPool(t)
	a.write("hello", "from a member")
	member := newVisitor(t, a.ok("invite"))
	reader, writer := newVisitor(t, a.ok("invite", "--guest")), newVisitor(t, a.ok("invite", "--guest", "--role", "writer", "--name", "ci"))
	member.expect(1, "needs a ticket from `p2pfs invite --guest`", "mount", member.temp+"/mnt")
	newVisitor(t, "").expect(1, "P2PFS_TICKET is empty", "mount", member.temp+"/mnt")
	newVisitor(t, writer.ticket[:100]).expect(1, "cut short", "mount", member.temp+"/mnt")
	member.expect(1, "this is a guest's ticket", "--home", member.temp+"/home", "serve", "--join", writer.ticket)
	must(t, member.leftBehind())
	a.stop()

	one, two := writer.mount("one"), writer.mount("two")
	must(t, os.WriteFile(one+"/new", []byte("from a guest"), 0o644))
	if got, err := os.ReadFile(two + "/new"); string(got) != "from a guest" {
		t.Fatalf("another guest reads %q, %v", got, err)
	}
	writer.expect(0, "Unmounted", "unmount", one)
	writer.expect(1, "a guest can't do that", "gc")
	writer.expect(0, "", "sync")
	if got := len(b.status().Members); got != 3 {
		t.Errorf("a member lists %d members", got)
	}

	dir := reader.mount("mnt")
	if got, err := os.ReadFile(dir + "/hello"); string(got) != "from a member" || os.WriteFile(dir+"/no", nil, 0o644) == nil {
		t.Errorf("a reader writes, or reads %q, %v", got, err)
	}
	detach(dir)
	eventually(t, reader.leftBehind)

	a.mount()
	a.has("new", "from a guest")
	if history := a.ok("history", a.path("new")); !strings.Contains(history, "ci") {
		t.Errorf("history doesn't name the ticket:\n%s", history)
	}
	if _, stderr, status := a.run("invite", "--revoke"); status != 1 || !strings.Contains(stderr, "any of 2") {
		t.Errorf("with two tickets, a bare --revoke exits with %d: %s", status, stderr)
	}
	a.ok("invite", "--revoke", writer.ticket)
	if list := a.ok("invite", "--list"); strings.Count(list, "\n") != 2 || !strings.Contains(list, "reader") {
		t.Errorf("the tickets are:\n%s", list)
	}
	if os.WriteFile(two+"/late", nil, 0o644) == nil {
		t.Error("a guest writes after its ticket was revoked")
	}
	writer.expect(1, "has been revoked", "mount", writer.temp+"/three")
	_ = writer.command("stop").Run() // it may report the write that failed
	eventually(t, writer.leftBehind)
	a.has("new", "from a guest")
	if log, _ := os.ReadFile(a.home + "/log"); bytes.Contains(log, []byte(writer.ticket[20:60])) {
		t.Error("the log has the ticket")
	}
}
