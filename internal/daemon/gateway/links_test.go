package gateway

import (
	"archive/zip"
	"bytes"
	"io"
	"path"
	"strings"
	"testing"
	"time"

	"p2pfs/internal/daemon/share"
	"p2pfs/internal/units"
)

func (s *site) share(at string, life time.Duration) share.Link {
	return must(s.links.Add(s.t.Context(), s.view, at, life))
}

func TestALinkShowsOnlyWhatWasShared(t *testing.T) {
	run(t, func(a, _ *site) {
		ctx := a.t.Context()
		a.plant("private", "d/", "d/f", "d/empty/", "d/..%5Cx")
		for name, target := range map[string]string{"d/in": "f", "d/out": "../private", "d/abs": "/private", "d/loop": "loop", "d/self": "."} {
			a.ok(a.files.Symlink(ctx, target, name))
		}
		folder, file := a.share("d", time.Hour), a.share("d/f", time.Hour)
		data := a.do(200, "GET", folder.URL, "", "Authorization", "", "Sec-Fetch-Site", "cross-site").Body.Bytes()
		var all []string
		for _, f := range must(zip.NewReader(bytes.NewReader(data), int64(len(data)))).File {
			all = append(all, f.Name+"="+string(must(io.ReadAll(must(f.Open())))))
		}
		a.equal(strings.Join(all, " "), "d/= d/.._x=d/..%5Cx d/empty/= d/f=d/f d/in=d/f")
		for _, rest := range []string{"/../private", "/out", "x/d.zip"} {
			a.do(404, "GET", path.Dir(folder.URL)+rest, "")
		}
		a.do(405, "PUT", file.URL, "x")
		a.do(204, "PUT", "d/f", "edited")
		a.equal(a.do(206, "GET", file.URL, "", "Range", "bytes=4-").Body.String(), "ed")

		broken := func(state string) {
			t.Helper()
			for _, l := range must(a.links.List(ctx, a.view)) {
				a.equal(l.State, state)
				a.do(404, "GET", l.URL, "")
			}
		}
		a.do(201, "MOVE", "d", "", "Destination", "/dav/moved")
		broken(share.Missing)
		a.plant("d/", "d/f")
		broken(share.Replaced)
		a.do(204, "MOVE", "moved", "", "Destination", "/dav/d")
		a.has(file.URL, "edited")
	})
}

func TestLinksEnd(t *testing.T) {
	run(t, func(a, _ *site) {
		a.do(201, "PUT", "f", noise(600_000))
		short, long, kept := a.share("f", time.Minute), a.share("f", units.MaxDuration), a.share("f", units.MaxDuration)
		a.isCut(short.URL, func() { time.Sleep(time.Minute + time.Second) })
		a.do(404, "GET", short.URL, "")
		a.stored.full = true
		a.isCut(long.URL, func() {
			_, err := a.links.Revoke(share.Named(long.ID))
			a.equal(err != nil, true)
		})
		a.do(404, "GET", long.URL, "")
		a.stored.full = false
		a.equal(len(must(a.links.Revoke(share.Named("https://elsewhere"+long.URL)))), 1)
		a.links = share.Open(a.stored)
		a.do(404, "GET", long.URL, "")
		a.do(200, "GET", kept.URL, "")
	})
}
