//go:build linux

package e2e

import (
	"bytes"
	"fmt"
	"image"
	"image/png"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"testing/iotest"
	"time"

	"github.com/chromedp/cdproto/input"
	"github.com/chromedp/chromedp"
	"github.com/chromedp/chromedp/kb"
)

// localFiles writes files, and folders where a name ends in a slash, outside the volume.
func localFiles(t *testing.T, files map[string]string) (dir string) {
	t.Helper()
	dir = t.TempDir()
	for name, content := range files {
		above, base := filepath.Split(name)
		if must(t, os.MkdirAll(filepath.Join(dir, above), 0o755)); base != "" {
			must(t, os.WriteFile(filepath.Join(dir, name), []byte(content), 0o644))
		}
	}
	return dir
}

// drop drags all that is in a local folder onto the page.
func (p *tab) drop(dir string) {
	p.t.Helper()
	paths, err := filepath.Glob(dir + "/*")
	must(p.t, err)
	for _, step := range []input.DispatchDragEventType{input.DispatchDragEventTypeDragEnter, input.DispatchDragEventTypeDragOver, input.DispatchDragEventTypeDrop} {
		_, err := chromedp.Call(p.ctx, input.DispatchDragEvent, input.DispatchDragEventParams{
			Type: step, X: 300, Y: 400, Data: &input.DragData{Items: []*input.DragDataItem{}, Files: paths, DragOperationsMask: 1},
		})
		must(p.t, err)
	}
}

// change presses one of the buttons that are behind a row's "More".
func (p *tab) change(row, label string) {
	p.t.Helper()
	p.idle()
	p.focus(row, "More")
	if p.eval(`() => document.activeElement.ariaExpanded`) == "false" {
		p.do(chromedp.KeyEvent(kb.Enter))
	}
	p.press(row, label)
}

// enter types over the selection in a dialog's field, and hits Enter.
func (p *tab) enter(text string) {
	p.t.Helper()
	p.is("text", `() => document.activeElement.type`)
	p.do(chromedp.KeyEvent(text + kb.Enter))
}

func (m *machine) hasNo(name string) {
	m.t.Helper()
	if _, err := os.Lstat(m.path(name)); !os.IsNotExist(err) {
		m.t.Errorf("%s has %s (%v)", m.name, name, err)
	}
}

// tunnel forwards a port to a machine's page, as ssh would, and returns the page's address there.
func tunnel(m *machine, proxy *httputil.ReverseProxy, onRequest func(*http.Request)) string {
	page, err := url.Parse(m.pageURL())
	must(m.t, err)
	proxy.ErrorLog, proxy.Rewrite = log.New(io.Discard, "", 0), func(r *httputil.ProxyRequest) {
		r.Out.URL.Scheme, r.Out.URL.Host = "http", page.Host
		onRequest(r.Out)
	}
	proxy.ErrorHandler = func(http.ResponseWriter, *http.Request, error) { panic(http.ErrAbortHandler) }
	server := httptest.NewServer(proxy)
	m.t.Cleanup(func() { server.CloseClientConnections(); server.Close() })
	return server.URL + page.Path
}

// cutAfter returns the start of a body, and then an error.
func cutAfter(body io.ReadCloser, size int64) io.ReadCloser {
	return struct {
		io.Reader
		io.Closer
	}{io.MultiReader(io.LimitReader(body, size), iotest.ErrReader(io.ErrUnexpectedEOF)), body}
}

func TestThePageChangesFiles(t *testing.T) {
	findChromium(t)
	a := founder(t)
	b := a.add("b", "writer")
	p := newTab(t)
	p.visit(a)
	large := random(1, 3<<20)

	p.run("a new folder", func(_ *testing.T, p *tab) {
		p.open("files", "This folder is empty")
		p.press("", "New folder")
		p.enter("up/down")
		p.shows("dialog", "A name can't have a slash")
		p.eval(`() => document.activeElement.select()`)
		p.enter(" up ")
		p.shows("#notices", "Made up.")
		p.idle()
		p.press("", "New folder")
		p.enter("up")
		p.shows("dialog", "has that name already")
	})
	p.run("a drop", func(t *testing.T, p *tab) {
		const odd = "a+b&c=%41 é.txt"
		p.open("files/up", "Upload files")
		dir := localFiles(t, map[string]string{odd: "odd", "empty": "", "tree/deep/large": large, "tree/hollow/": ""})
		then := time.Unix(1e9, 0)
		must(t, os.Chtimes(filepath.Join(dir, odd), then, then))
		p.drop(dir)
		p.shows("#notices", "Uploaded 3 files.")
		p.shows("main", odd, "tree")
		b.hasAll(map[string]string{"up/" + odd: "odd", "up/empty": "", "up/tree/deep/large": large})
		_, err := os.ReadDir(b.path("up/tree/hollow"))
		must(t, err)
		if info, err := os.Stat(b.path("up/" + odd)); err != nil || !info.ModTime().Equal(then) {
			t.Errorf("the upload is %v (%v)", info, err)
		}
	})
	p.run("the buttons", func(t *testing.T, p *tab) {
		dir := localFiles(t, map[string]string{"picked": "1", "album/inner/song": "2"})
		p.open("files/up", "Upload files")
		p.do(chromedp.SetUploadFiles(chromedp.CSS("input[type=file]:not([webkitdirectory])"), []string{dir + "/picked"}))
		p.shows("main", "picked")
		p.do(chromedp.SetUploadFiles(chromedp.CSS("input[webkitdirectory]"), []string{dir + "/album"}))
		p.shows("main", "album")
		b.hasAll(map[string]string{"up/picked": "1", "up/album/inner/song": "2"})
	})
	p.run("replacing", func(t *testing.T, p *tab) {
		b.write("plan", "old")
		must(t, os.Symlink("plan", b.path("alias")))
		p.open("files", "plan")
		p.drop(localFiles(t, map[string]string{"plan": "new", "fresh": "fresh", "alias": "new"}))
		p.shows("dialog", "Replace 1 file?", "plan is there already: 3 B")
		b.write("fresh", "b's")
		p.press("", "Skip")
		p.shows("#notices", "Skipped 1 file", "2 failed", "fresh: Another file has got that name", "alias: A folder or a link")
		b.hasAll(map[string]string{"plan": "old", "fresh": "b's"})

		dir := localFiles(t, map[string]string{"plan": "new"})
		p.drop(dir)
		p.shows("dialog", "Replace 1 file?")
		b.write("plan", "newer")
		p.press("", "Replace")
		p.shows("#notices", refusedAsChanged)
		b.has("plan", "newer")
		p.drop(dir)
		p.press("", "Replace")
		p.shows("#notices", "Uploaded 1 file.")
		b.has("plan", "new")
	})
	p.run("a rename", func(_ *testing.T, p *tab) {
		b.writeAll(map[string]string{"draft.txt": "draft", "final.txt": "final", "caf\xe9": "latin"})
		p.open("files", "draft.txt")
		p.change("draft.txt", "Rename")
		p.enter("final")
		p.shows("dialog", "has that name already")
		b.write("draft.txt", "edited")
		p.enter("2")
		p.shows("#notices", refusedAsChanged)
		p.change("draft.txt", "Rename")
		p.enter("third")
		p.shows("#notices", "draft.txt is now third.txt")
		p.change(`caf\xe9`, "Rename")
		p.enter(kb.End + "s")
		p.shows("main", `caf\xe9s`)
		b.hasAll(map[string]string{"third.txt": "edited", "final.txt": "final", "caf\xe9s": "latin"})
		b.hasNo("draft.txt")
	})
	p.run("a delete", func(_ *testing.T, p *tab) {
		p.open("files/up", "picked")
		b.write("up/picked", "edited")
		p.change("picked", "Delete")
		p.shows("#notices", refusedAsChanged)
		p.change("picked", "Delete")
		p.fits("delete")
		p.press("", "Move to the trash")
		p.shows("#notices", "Deleted picked")
		b.hasNo("up/picked")

		p.change("album", "Delete")
		p.shows("dialog", "Delete album, with 1 file (1 B)?", "goes to the trash", "30 days")
		b.write("up/album/inner/song", "22")
		p.press("", "Move to the trash")
		p.shows("#notices", refusedAsChanged)
		p.change("album", "Delete")
		p.press("", "Move to the trash")
		p.shows("#notices", "Deleted album")
		b.hasNo("up/album")
		p.fits("changes")
		p.press("", "See the trash")
		p.press("album with 1 file", "Restore")
		p.shows("#notices", "Restored up/album")
		b.has("up/album/inner/song", "22")
	})
	p.run("previews", func(t *testing.T, p *tab) {
		const script = `<svg xmlns="http://www.w3.org/2000/svg"><script>top.ran = 1</script></svg>`
		var picture bytes.Buffer
		must(t, png.Encode(&picture, image.NewGray(image.Rect(0, 0, 1500, 500))))
		a.writeAll(map[string]string{
			"image.html": picture.String(), "huge.png": picture.String(), "drawing.svg": script, "markup.png": "<html>" + script,
			"long": "x" + strings.Repeat("é", 40_000) + "END", "binary": "\x00<html>",
		})
		must(t, os.Truncate(a.path("huge.png"), 33<<20))
		p.open("files", "image.html")
		for name, want := range map[string]string{
			"drawing.svg": script, "markup.png": "<html>" + script, "long": "é This is only its start", "binary": "neither text nor", "huge.png": "too large",
		} {
			p.press(name, "Preview")
			p.shows("dialog", want)
			p.is("0", `() => window.ran ?? document.querySelectorAll("dialog :is(img, script)").length`)
			p.press("", "Close")
			p.idle()
		}
		p.press("image.html", "Preview")
		p.is("1500", `() => document.querySelector("dialog img")?.naturalWidth`)
		p.fits("preview")
	})
	p.run("a link that breaks", func(t *testing.T, p *tab) {
		var resumed atomic.Value
		address := tunnel(a, &httputil.ReverseProxy{ModifyResponse: func(r *http.Response) error {
			if strings.HasPrefix(r.Request.URL.Path, "/download/") && r.StatusCode == http.StatusOK {
				r.Body = cutAfter(r.Body, 1<<20+7)
			} else if r.StatusCode == http.StatusPartialContent {
				resumed.Store(r.Header.Get("Content-Range"))
			}
			return nil
		}}, func(r *http.Request) {
			if r.Method == http.MethodPut {
				r.Body = cutAfter(r.Body, 2<<20)
			}
		})
		p.do(chromedp.Navigate(address + "#/files/up/tree/deep"))
		p.press("large", "Download")
		p.saved("large", large)
		if part := fmt.Sprint(resumed.Load()); !strings.HasPrefix(part, "bytes ") || strings.HasPrefix(part, "bytes 0-") {
			t.Errorf("the browser went on with %s", part)
		}
		p.drop(localFiles(t, map[string]string{"large": random(2, 3<<20), "second": large}))
		p.press("", "Replace")
		p.shows("#notices", "Uploaded 0 files", "2 failed")
		b.has("up/tree/deep/large", large)
		b.hasNo("up/tree/deep/second")
	})
	p.run("progress, and stopping", func(t *testing.T, p *tab) {
		held := make(chan struct{})
		defer close(held)
		p.do(chromedp.Navigate(tunnel(a, &httputil.ReverseProxy{}, func(r *http.Request) {
			if strings.Contains(r.URL.RawQuery, "slow") {
				<-held
				panic(http.ErrAbortHandler)
			}
		}) + "#/files"))
		p.shows("main", "Upload files")
		p.drop(localFiles(t, map[string]string{"quick": "1", "slow": large}))
		p.shows("#notices", "Uploading: 1 of 2 files", "of 3.0 MiB")
		p.fits("upload")
		p.press("", "Stop")
		p.shows("#notices", "You stopped it. Uploaded 1 file.")
	})
	p.run("a reader", func(_ *testing.T, p *tab) {
		p.visit(a.add("reader", "reader"))
		p.open("files", "third.txt")
		p.is("Preview,Download", `() => [...new Set([...document.querySelectorAll("main :is(button, input)")].map(e => e.textContent))]`)
	})
}
