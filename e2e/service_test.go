//go:build linux

package e2e

import (
	"errors"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

// servicesOfItsOwn returns an ordinary user's machine, in a namespace whose
// units no systemd sees, and the file where a stand-in systemctl lists its calls.
func servicesOfItsOwn(t *testing.T) (a *machine, calls string) {
	t.Helper()
	device, _ := ownFUSE(t)
	must(t, os.Chmod(device, 0o666))
	must(t, unix.Mount("tmpfs", "/etc/systemd/system", "tmpfs", 0, ""))
	a = newMachine(t, "a")
	base := filepath.Dir(a.home)
	a.user, a.dir, calls = &syscall.Credential{Uid: 65534, Gid: 65534}, base+`/my "100%" $folder`, base+"/calls"
	must(t, errors.Join(
		os.WriteFile(base+"/systemctl", []byte("#!/bin/sh\necho \"$*\" >>"+calls+"\n"), 0o755),
		os.WriteFile(calls, nil, 0o644), os.Chown(calls, 65534, 65534), os.Chown(base, 65534, 65534)))
	t.Setenv("PATH", base+":"+os.Getenv("PATH"))
	t.Setenv("XDG_CONFIG_HOME", base)
	return a, calls
}

// writable reports whether a user, or root for nil, can make a file in the folder.
func (m *machine) writable(user *syscall.Credential) bool {
	cmd := exec.Command("sh", "-ec", `: >"$0"; rm "$0"`, m.path("probe"))
	cmd.Dir, cmd.SysProcAttr = "/", &syscall.SysProcAttr{Credential: user}
	return cmd.Run() == nil
}

func (m *machine) fails(want string, args ...string) {
	m.t.Helper()
	if _, stderr, status := m.run(args...); status != 1 || !strings.Contains(stderr, want) {
		m.run("stop") // it may have started a node in the background
		m.t.Fatalf("p2pfs %s: want a failure with %q: exit %d\n%s", strings.Join(args, " "), want, status, stderr)
	}
}

// verifiedUnit returns the one unit in dir, of which systemd-analyze must have nothing to say.
func verifiedUnit(t *testing.T, dir, scope string) (name, text string) {
	t.Helper()
	units, _ := filepath.Glob(dir + "/p2pfs-*.service")
	if len(units) != 1 {
		t.Fatalf("%s holds the units %q", dir, units)
	}
	verify := exec.Command("systemd-analyze", scope, "--man=no", "verify", units[0])
	verify.Env = append(os.Environ(), "XDG_RUNTIME_DIR="+t.TempDir())
	if out, err := verify.CombinedOutput(); err != nil || strings.Contains(string(out), "p2pfs") {
		t.Errorf("systemd-analyze: %v\n%s", err, out)
	}
	content, err := os.ReadFile(units[0])
	must(t, err)
	return filepath.Base(units[0]), string(content)
}

func TestAUsersService(t *testing.T) {
	if !inside(t) {
		return
	}
	a, calls := servicesOfItsOwn(t)
	base := filepath.Dir(a.home)
	a.fails("never makes one", "service", "install", a.dir)
	a.fails("never makes one", "service", "run", a.dir)
	if _, err := os.Lstat(a.home); err == nil {
		t.Error("a service made a home")
	}

	a.mount().ok("service", "install")
	if status := a.wait(); status != 0 || a.writable(a.user) {
		t.Fatalf("the node exited with %d, and must leave its folder sealed", status)
	}
	unit, _ := verifiedUnit(t, base+"/systemd/user", "--user")
	if got, _ := os.ReadFile(calls); !strings.HasSuffix(string(got), "--user enable "+unit+"\n--user restart "+unit+"\n") {
		t.Errorf("systemctl was called with:\n%s", got)
	}

	notices, err := net.ListenPacket("unixgram", base+"/notify")
	must(t, err)
	defer notices.Close()
	must(t, errors.Join(os.Chmod(base+"/notify", 0o666), notices.SetDeadline(time.Now().Add(patience))))
	hears := func(want string) {
		t.Helper()
		got := make([]byte, 100)
		if n, _, err := notices.ReadFrom(got); string(got[:n]) != want {
			t.Fatalf("systemd hears %q (%v), want %q", got[:n], err, want)
		}
	}
	node := a.command("service", "run", a.dir)
	node.Env = append(os.Environ(), "NOTIFY_SOCKET="+base+"/notify")
	must(t, node.Start())
	if hears("READY=1"); !a.writable(a.user) {
		t.Error("the node is ready before its mount")
	}
	must(t, node.Process.Signal(syscall.SIGTERM))
	hears("STOPPING=1")
	must(t, node.Wait())

	a.mount().kill()
	if detach(a.dir); a.writable(a.user) {
		t.Error("a mount by hand and a crash have unsealed the folder")
	}
	if a.ok("service", "uninstall"); !a.writable(a.user) {
		t.Error("the folder stays sealed without its service")
	}
	a.fails("has no service", "service", "uninstall")
}

func TestASystemService(t *testing.T) {
	if !inside(t) {
		return
	}
	a, _ := servicesOfItsOwn(t)
	owner := a.user
	a.mount().fails("needs root", "service", "install", "--system")

	busy := exec.Command("sh", "-c", `cd "$0" && echo && exec cat`, a.dir)
	busy.Dir, busy.SysProcAttr = "/", &syscall.SysProcAttr{Credential: owner}
	in, _ := busy.StdinPipe()
	out, _ := busy.StdoutPipe()
	must(t, busy.Start())
	_, err := out.Read(make([]byte, 1))
	must(t, err)
	a.user = nil
	a.fails("busy", "service", "install", "--system")
	must(t, errors.Join(in.Close(), busy.Wait()))

	a.ok("service", "install", "--system")
	defer a.run("service", "uninstall", "--system")
	if a.wait(); a.writable(nil) {
		t.Error("root can write into the bare mount point")
	}
	_, text := verifiedUnit(t, "/etc/systemd/system", "--system")
	for _, want := range []string{"\nUser=65534\n", "systemd-user-sessions.service docker.service", `/my \"100%%\" $$folder"`} {
		if !strings.Contains(text, want) {
			t.Errorf("the unit lacks %q:\n%s", want, text)
		}
	}

	// The unit's steps, as systemd takes them.
	a.fails("belongs to user 65534", "service", "seal", "--off", "--owner", "1", a.dir)
	a.ok("service", "seal", "--off", "--owner", "65534", a.dir)
	a.user = owner
	a.mount().stop()
	a.user = nil
	a.ok("service", "seal", "--owner", "65534", a.dir)
	a.user = owner
	a.fails("immutable", "mount", a.dir, loopback, "--background")

	a.user = nil
	if a.ok("service", "uninstall", "--system"); !a.writable(owner) {
		t.Error("the folder stays sealed without its service")
	}
}
