//go:build linux

package e2e

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
)

func TestThePageMarksEveryDifference(t *testing.T) {
	findChromium(t)
	a := founder(t)
	var long strings.Builder
	for i := range 8000 {
		fmt.Fprintf(&long, "this is line %d\n", i+1)
	}
	wide := strings.Repeat("word ", 10_000)
	cases := map[string]struct {
		current, duplicate string
		selector, want     string
	}{
		"order":   {"milk\neggs\ntea\n", "tea\nmilk\neggs\n", "mark", "tea tea"},
		"late":    {long.String(), strings.Replace(long.String(), "line 7000\n", "line seven thousand\n", 1), "mark", "this is line 7000 this is line seven thousand"},
		"wide":    {wide + "left " + wide, wide + "RIGHT " + wide, "mark b", "left RIGHT"},
		"endings": {"one\r\n", "one\n", "mark b", `\r`},
		"latin":   {"caf\xe9\n", "caf\xe8\n", "mark", `caf\xe9 caf\xe8`},
		"binary":  {"\x00a", "\x00b", ".note", "They differ"},
	}
	contents := map[string][2]string{}
	for name, c := range cases {
		contents[name] = [2]string{c.current, c.duplicate}
	}
	disagree(a, a.add("b", "writer"), 2, contents)
	p := newTab(t)
	p.visit(a)
	p.open("conflicts")
	for name, c := range cases {
		p.run(name, func(_ *testing.T, p *tab) {
			p.press(name+".conflict", "Compare")
			p.shows("main "+c.selector, c.want)
		})
	}
	p.fits("compare")
}

func TestThePageKeepsNamesAsTheyAreSpelt(t *testing.T) {
	const (
		persian = "\u0646\u0627\u0645\u0647\u200c\u0647\u0627"
		family  = "\U0001f468\u200d\U0001f469\u200d\U0001f467"
		flag    = "\U0001f3f4\U000e0067\U000e0062\U000e0073\U000e0063\U000e0074\U000e007f"
	)
	findChromium(t)
	a := founder(t)
	for _, name := range []string{persian + ".txt", family + ".jpg", flag, "pass\u200dword"} {
		a.write(name, "content")
	}
	p := newTab(t)
	p.visit(a)
	p.run("shown", func(_ *testing.T, p *tab) {
		p.open("files", persian+".txt", family+".jpg", flag, `pass\u200dword`)
		p.fits("names")
	})
	p.run("downloaded", func(_ *testing.T, p *tab) {
		for name, ending := range map[string]string{persian: ".txt", family: ".jpg"} {
			p.press(ending, "Download")
			p.saved(strings.NewReplacer("\u200c", "", "\u200d", "").Replace(name)+ending, "content") // Chromium saves no joiner
		}
	})
}

// jargon matches an ID, a command or a flag.
var jargon = regexp.MustCompile(`[a-z0-9]{16}|p2pfs [a-z]| --[a-z]`)

func (p *tab) plainly(selector string, wanted ...string) {
	p.t.Helper()
	p.shows(selector, wanted...)
	if text := p.text(selector); jargon.MatchString(text) {
		p.t.Errorf("the page says: %s", text)
	}
}

func TestThePageExplainsFailures(t *testing.T) {
	findChromium(t)
	a := founder(t)
	b := newMachine(t, "b").mount("--store-size", "0", "--join", strings.TrimSpace(a.ok("invite")))
	a.write("remote", random(1, 2<<20))
	sparse := a.open("sparse", os.O_CREATE|os.O_WRONLY) // its start needs no block
	_, err := sparse.WriteAt(noiseBytes(2, 2<<20), 4<<20)
	must(t, errors.Join(err, sparse.Close()))
	a.ok("sync")
	b.ok("sync")
	p := newTab(t)
	p.visit(b)

	p.run("no history", func(_ *testing.T, p *tab) {
		p.open("history/never")
		p.plainly("main", "Nothing has had that path")
	})
	p.run("a search's warning", func(_ *testing.T, p *tab) {
		p.open("search/writer:nobody")
		p.plainly("main", "No member is named nobody")
	})
	p.open("files", "remote", "sparse")
	b.ok("pause")
	p.run("a download that can't begin", func(_ *testing.T, p *tab) {
		p.press("remote", "Download")
		p.plainly("#notices", "remote wasn't downloaded", "can't be reached")
	})
	p.run("a download that breaks off", func(t *testing.T, p *tab) {
		p.press("sparse", "Download")
		p.shows("#notices .lasting", "sparse wasn't downloaded")
		p.plainly("#notices", "can't be reached")
		p.fits("failed-download")
		p.press("", "Overview")
		p.shows("main", "Machines")
		p.shows("#notices", "sparse wasn't downloaded")
		p.shows("#notices", "You can resume it")
		eventually(t, func() error {
			left, _ := filepath.Glob(filepath.Join(p.downloads, "*"))
			if left = slices.DeleteFunc(left, func(name string) bool { return filepath.Ext(name) == ".crdownload" }); len(left) > 0 {
				return fmt.Errorf("the browser has kept %q as whole", left)
			}
			return nil
		})
	})
}
