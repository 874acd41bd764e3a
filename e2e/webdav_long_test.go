//go:build linux && long

package e2e

import (
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

func TestLongRcloneSyncsGoSource(t *testing.T) {
	root, err := exec.Command("go", "env", "GOROOT").Output()
	must(t, err)
	src, err := filepath.EvalSymlinks(filepath.Join(strings.TrimSpace(string(root)), "src"))
	must(t, err)
	a, b, _ := founder(t).trio()
	rcloneSyncs(t, a, b, src, 30*time.Minute)
}
