//go:build linux && long

package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"
)

func TestLongGuestsLeaveNoTrace(t *testing.T) {
	const runs, atOnce = 200, 8
	a, b, _ := guestPool(t)
	v := newVisitor(t, a.ok("invite", "--guest", "--role", "writer"))
	membership := func() int64 {
		info, err := os.Stat(b.home + "/members")
		must(t, err)
		return info.Size()
	}
	began, before := time.Now(), membership()
	var all errgroup.Group
	all.SetLimit(atOnce)
	for i := range runs {
		all.Go(func() error {
			dir := filepath.Join(v.temp, fmt.Sprint("mnt", i))
			if out, err := v.command("mount", dir, "--background").CombinedOutput(); err != nil {
				return fmt.Errorf("mount %d: %w: %s", i, err, out)
			}
			written := os.WriteFile(filepath.Join(dir, fmt.Sprint("run", i)), []byte("done"), 0o644)
			if out, err := v.command("unmount", dir).CombinedOutput(); err != nil {
				return fmt.Errorf("unmount %d: %w: %s", i, err, out)
			}
			return written
		})
	}
	must(t, all.Wait())
	t.Logf("%d runs took %v", runs, time.Since(began))
	must(t, v.leftBehind())
	for i := range runs {
		a.has(fmt.Sprint("run", i), "done")
	}
	// An address at which a member has answered may have been added.
	if members, grown := len(b.status().Members), membership()-before; members != 3 || grown > 1000 {
		t.Errorf("there are %d members, and the membership has grown by %d bytes", members, grown)
	}
	if report := a.ok("gc", "--json"); !strings.Contains(report, `"withheld": 0`) || strings.Contains(report, `"reason"`) {
		t.Errorf("gc says %s", report)
	}
	a.ok("check")
}
