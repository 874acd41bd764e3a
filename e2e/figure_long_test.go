//go:build linux && long

package e2e

import (
	"flag"
	"fmt"
	"os"
	"strings"
	"testing"
	"time"
)

var figure = flag.String("figure", "", "write the manual's picture of the page to this `FILE`")

// TestLongPageFigure has a laptop write to a volume of four machines.
func TestLongPageFigure(t *testing.T) {
	if *figure == "" {
		t.Skip("give -figure a file")
	}
	needFUSE(t)
	laptop := newMachine(t, "laptop").mount("--store-size", "0")
	ticket := func(flags ...string) string {
		return strings.TrimSpace(laptop.ok(append([]string{"invite"}, flags...)...))
	}
	desktop := newMachine(t, "desktop").mount("--store-size", "512MiB", "--join", ticket())
	desktop.ok("sync")
	nas := newMachine(t, "nas").start("serve", "--store-size", "2GiB", "--join", ticket("--role", "storage"))
	nas.ok("sync")
	vps := newMachine(t, "vps").start("serve", "--store-size", "256MiB", "--join", ticket("--role", "storage"))
	meet(4, vps, nas, desktop, laptop)
	must(t, os.Mkdir(laptop.path("photos"), 0o755))
	laptop.write("photos/film.mp4", random(0, 120<<20))
	disagree(laptop, desktop, 4, map[string][2]string{"budget.csv": {"rent,900\n", "rent,950\n"}})

	p := newTab(t)
	p.dress(1160, 712, "light")
	p.visit(laptop)
	for i, tenths := range []int{0, 0, 8, 25, 31, 28, 34, 12, 0, 0, 0, 3, 0, 0, 18, 42, 45, 39, 44, 21, 6, 0, 0, 9, 14, 11, 4, 0, 0, 0} {
		laptop.write(fmt.Sprintf("photos/%04d.jpg", i), random(byte(i+1), tenths<<20/10))
		time.Sleep(time.Second) // the chart is of real time
	}
	p.shows("main", "You can switch this machine off", "Everything has 3 copies", "Nothing to send", "Nothing to repair", "1 to settle")
	p.lacks("body", os.TempDir())
	p.picture(*figure)
}
