//go:build linux

package e2e

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
)

func TestAProgramInAnotherModuleJoinsAPool(t *testing.T) {
	a := founder(t)
	checkout, err := filepath.Abs("..")
	must(t, err)
	module := t.TempDir()
	must(t, os.CopyFS(module, os.DirFS("testdata/program")))
	sums, err := os.ReadFile("../go.sum") // so that nothing is downloaded
	must(t, err)
	must(t, os.WriteFile(filepath.Join(module, "go.sum"), sums, 0o644))
	run := func(name string, args ...string) {
		t.Helper()
		cmd := exec.CommandContext(t.Context(), name, args...)
		cmd.Dir, cmd.Env = module, append(os.Environ(), "CGO_ENABLED=0", "GOWORK=auto")
		if out, err := cmd.CombinedOutput(); err != nil {
			t.Fatalf("%s: %v\n%s", name, err, out)
		}
	}
	run("go", "mod", "init", "example.org/program")
	run("go", "mod", "edit", "-require=p2pfs@v0.0.0", "-replace=p2pfs="+checkout)
	run("go", "list", "-mod=mod", "-deps")
	// That has shown that the replace line finds every package. In a workspace, Go needn't compile them all again.
	run("go", "work", "init", ".", checkout)
	run("go", "build", "-ldflags=-s", "-o", "program")

	a.write("greeting", "hello")
	run("./program", "", strings.TrimSpace(a.ok("invite", "--guest", "--role", "writer")), "greeting", "as a guest")
	a.has("as a guest", "hello")
	ticket := strings.TrimSpace(a.ok("invite"))
	run("./program", a.home, ticket, "greeting", "through the running node")
	a.has("through the running node", "hello")
	run("./program", t.TempDir(), ticket, "greeting", "as a new member")
	a.has("as a new member", "hello")
}
