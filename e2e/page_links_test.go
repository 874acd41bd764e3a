//go:build linux

package e2e

import (
	"strings"
	"testing"

	"github.com/chromedp/chromedp"
)

func TestThePageSharesAFile(t *testing.T) {
	findChromium(t)
	a := founder(t)
	a.write(stray, "first")
	p := newTab(t)
	p.visit(a)
	p.open("files", strayed)
	p.eval(`() => { navigator.clipboard.writeText = async (text) => { window.copied = text; }; }`)
	p.change(strayed, "Share")
	p.shows("#notices", "turn it on with p2pfs webdav")

	a.ok("webdav")
	p.change(strayed, "Share")
	p.shows("dialog", "Anyone with the link")
	a.write(stray, "second")
	p.press("", "Make a link")
	p.shows("#notices", refusedAsChanged)
	p.change(strayed, "Share")
	p.press("", "Make a link")
	p.shows("dialog", "It works until", "only on this machine")
	p.fits("link")
	link := p.eval(`() => document.getElementById("url").value`)
	p.press("", "Copy the link")
	p.is(link, `() => window.copied`)
	if _, _, text := fetch(t, link, ""); text != "second" || !strings.Contains(a.ok("share", "--list"), link) {
		t.Errorf("%s gives %q", link, text)
	}

	p.idle()
	p.eval(`() => { window.copied = ""; }`)
	p.do(chromedp.Click(chromedp.CSS(`a[href="#/links"]`)))
	p.press(strayed, "Copy")
	p.is(link, `() => window.copied`)
	p.fits("links")
	p.press(strayed, "Revoke")
	p.shows("main", "no share links")
	if status, _, _ := fetch(t, link, ""); status < 400 {
		t.Errorf("a revoked link gives %d", status)
	}
}
