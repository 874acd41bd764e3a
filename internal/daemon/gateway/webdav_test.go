package gateway

import (
	"encoding/base64"
	"fmt"
	"io"
	"io/fs"
	"os"
	"strings"
	"sync"
	"testing"
	"testing/iotest"
	"time"

	"p2pfs/internal/errs"
	"p2pfs/internal/member"
	"p2pfs/internal/pathfs"
	"p2pfs/internal/units"
)

// meanwhile is an empty part of an upload, during which something happens.
type meanwhile func()

func (m meanwhile) Read([]byte) (int, error) {
	m()
	return 0, io.EOF
}

func TestAnUploadIsWholeOrNothing(t *testing.T) {
	run(t, func(a, b *site) {
		etag := a.do(201, "PUT", "f", "0123456789", "X-OC-Mtime", "1000000000").Header().Get("ETag")
		for _, name := range []string{"f", "new"} {
			a.send(400, newRequest("PUT", name, io.MultiReader(strings.NewReader(noise(100_000)), iotest.ErrReader(io.ErrUnexpectedEOF))))
			a.do(400, "PUT", name, "x", "Content-Range", "bytes 0-0/10")
			a.do(400, "PUT", name, "x", "X-Expected-Entity-Length", "2")
			a.do(400, "PUT", name, "x", "X-OC-Mtime", "5m")
		}
		a.do(409, "PUT", "no/f", "x")
		b.lists("", "f")
		part := b.do(206, "GET", "f", "", "Range", "bytes=7-", "If-Range", etag)
		b.equal(part.Body.String()+" "+part.Header().Get("Last-Modified"), "789 Sun, 09 Sep 2001 01:46:40 GMT")
		b.do(304, "GET", "f", "", "If-None-Match", etag)
		a.do(204, "PUT", "f", "")
		b.has("f", "")
	})
}

func TestPreconditionsHoldAmongMachines(t *testing.T) {
	run(t, func(a, b *site) {
		a.plant("f", "g")
		etag := func() string { return a.do(200, "HEAD", "f", "").Header().Get("ETag") }
		old := etag()
		a.send(412, newRequest("PUT", "f", io.MultiReader(strings.NewReader("late"), meanwhile(func() { b.do(204, "PUT", "f", "first") })), "If-Match", old))
		for _, header := range [][]string{{"If-Match", old}, {"If-Match", "W/" + etag()}, {"If-None-Match", "*"}, {"If", "([" + old + "])"}} {
			a.do(412, "PUT", "f", "x", header...)
			a.do(412, "DELETE", "f", "", header...)
			a.do(412, "MOVE", "f", "", append(header, "Destination", "/dav/g")...)
		}
		a.do(412, "PUT", "none", "x", "If-Match", "*")
		a.has("f", "first")
		a.has("g", "g")
		for name, header := range map[string][]string{"f": {"If-Match", `"other", ` + etag()}, "new": {"If-None-Match", "*"}} {
			var codes [2]int
			var both sync.WaitGroup
			for i, s := range []*site{a, b} {
				both.Go(func() { codes[i] = s.do(0, "PUT", name, fmt.Sprint(i), header...).Code })
			}
			both.Wait()
			if winner := must(io.ReadAll(a.do(200, "GET", name, "").Body))[0] - '0'; codes[winner]/100 != 2 || codes[1-winner] != 412 {
				t.Errorf("two PUTs with %s give %v, and number %d has won", header[0], codes, winner)
			}
		}
		b.do(201, "MOVE", "f", "", "Destination", "/dav/h", "If-Match", etag())
	})
}

func TestAFailedCopyOrMoveKeepsTheDestination(t *testing.T) {
	run(t, func(a, b *site) {
		ctx := a.t.Context()
		a.plant("from/", "from/a", "from/z", "to/", "to/kept", "fixed/", "fixed/dir/", "f")
		chmod := func(at string, mode fs.FileMode) { a.ok(a.files.SetAttr(ctx, at, pathfs.Change{Mode: &mode})) }
		chmod("from/z", 0)
		chmod("fixed", 0o555)
		a.ok(a.files.Symlink(ctx, "f", "link"), a.files.Symlink(ctx, "from", "alias"))
		for _, c := range []struct {
			status           int
			method, from, to string
		}{
			{403, "COPY", "from", "to"}, {403, "COPY", "from/z", "f"}, {403, "MOVE", "fixed/dir", "to"}, {404, "MOVE", "none", "to"},
			{403, "MOVE", "to/kept", "to"}, {403, "MOVE", "link", "f"}, {403, "COPY", "from", "alias/inside"}, {400, "MOVE", "from", "to#1"},
		} {
			a.do(c.status, c.method, c.from, "", "Destination", "/dav/"+c.to)
		}
		b.lists("", "alias/ f fixed/ from/ link to/")
		b.lists("from/", "a z")
		b.has("to/kept", "to/kept")
		b.has("f", "f")
		chmod("from/z", 0o644)
		a.do(204, "COPY", "from", "", "Destination", "http://localhost/dav/to/")
		b.lists("to/", "a z")
		b.lists("", "alias/ f fixed/ from/ link to/")
	})
}

func TestNoSymlinkHidesThatTheSourceIsInTheDestination(t *testing.T) {
	run(t, func(a, _ *site) {
		a.plant("top/", "top/kept", "top/in/", "top/in/f", "other/")
		a.ok(a.files.Symlink(a.t.Context(), "top/in", "alias"), a.files.Symlink(a.t.Context(), "top/in/f", "link"))
		for _, from := range []string{"alias/f", "alias", "link"} {
			a.do(403, "COPY", from, "", "Destination", "/dav/top")
		}
		a.do(403, "MOVE", "alias/f", "", "Destination", "/dav/top")
		a.lists("top/", "in/ kept")
		a.do(204, "COPY", "alias", "", "Destination", "/dav/other")
	})
}

func TestRcloneCanTellThatAPasswordIsPlain(t *testing.T) {
	password := settings{}.with(Request{}).Password
	if _, err := base64.RawURLEncoding.DecodeString(password); err == nil {
		t.Errorf("%s is base64", password)
	}
}

func TestLocksHoldAmongMachines(t *testing.T) {
	run(t, func(a, b *site) {
		ctx := a.t.Context()
		a.plant("d/", "d/f", "other")
		refused := func(s *site) {
			t.Helper()
			s.lock(423, "d/f")
			s.lock(423, "d")
			s.do(423, "PUT", "d/f", "x")
			s.do(423, "DELETE", "d", "")
			s.do(423, "MOVE", "d/f", "", "Destination", "/dav/g")
			s.do(423, "COPY", "other", "", "Destination", "/dav/d/f")
		}
		program := must(b.files.OpenFile(ctx, "d/f", os.O_RDWR, 0))
		b.ok(program.TryLock(ctx, pathfs.Shared))
		refused(a)
		b.ok(program.Close())

		token := a.lock(200, "d/f", "Timeout", "Second-60")
		refused(a)
		refused(b)
		a.do(204, "MOVE", "other", "", "Destination", "/dav/d/f", "If", token) // as an editor saves
		b.do(423, "PUT", "d/f", "x")
		a.send(204, newRequest("PUT", "d/f", meanwhile(func() { time.Sleep(time.Minute) }), "If", token))
		b.do(204, "PUT", "d/f", "theirs")
		a.do(412, "PUT", "d/f", "late", "If", token)

		forever := a.lock(201, "new", "Timeout", "Infinite")
		a.equal(strings.Contains(a.do(200, "LOCK", "new", "", "If", forever, "Timeout", "Infinite").Body.String(), "Second-3600<"), true)
		token = a.lock(200, "d", "Timeout", "Second-10")
		a.do(201, "PUT", "d/new", "", "If", token)
		b.do(423, "PUT", "d/new", "x")
		time.Sleep(11 * time.Second)
		b.do(204, "PUT", "d/new", "x")

		token = b.lock(200, "d/f")
		a.world.Partition(3)
		time.Sleep(30 * time.Second)
		a.do(204, "PUT", "d/f", "taken over")
		a.world.Heal()
		time.Sleep(time.Minute)
		b.do(412, "PUT", "d/f", "lost", "If", token)
		b.has("d/f", "taken over")
	})
}

func TestAFileWhoseDataAFullPoolRefusedCanBeDeletedThoughNotLocked(t *testing.T) {
	runOn(t, member.Settings{Replicas: 3, Strict: true}, 1<<20, func(a, b *site) {
		a.plant("f")
		f := must(a.files.OpenFile(a.t.Context(), "f", os.O_WRONLY, 0))
		must(f.WriteAt(a.t.Context(), []byte(noise(3<<20)), 0))
		a.equal(errs.KindOf(f.Close()), errs.NoSpace)
		a.lock(507, "f")
		a.do(204, "DELETE", "f", "")
		b.do(404, "GET", "f", "")
	})
}

func TestLocksAreLimited(t *testing.T) {
	run(t, func(a, _ *site) {
		a.plant("f")
		const shared = `<lockinfo xmlns="DAV:"><lockscope><shared/></lockscope><locktype><write/></locktype></lockinfo>`
		for range 512 {
			a.do(200, "LOCK", "f", shared)
		}
		a.lock(507, "g")
		a.lists("", "f")
	})
}

func TestWhatIsOutOfReachIsAServerError(t *testing.T) {
	run(t, func(a, b *site) {
		ctx := a.t.Context()
		a.plant("d/", "d/a", "d/b", "large/")
		a.do(201, "PUT", "large/f", noise(3<<20))
		a.ok(a.files.Sync(ctx))
		listing, zip := must(b.links.Add(ctx, b.view, "large", units.MaxDuration)), must(b.links.Add(ctx, b.view, ".", units.MaxDuration))
		b.do(207, "PROPFIND", "d/a", "", "Depth", "0")
		a.plant("d/c")
		a.ok(a.files.Sync(ctx))
		b.do(207, "PROPFIND", "d", "", "Depth", "0")
		a.world.Partition(3)
		time.Sleep(time.Minute)
		b.do(207, "PROPFIND", "d", "", "Depth", "0")
		b.do(503, "PROPFIND", "d", "", "Depth", "1")
		b.do(503, "PROPFIND", "d/c", "", "Depth", "0")
		for _, target := range []string{"d/c", "large/f", listing.URL, zip.URL} {
			b.equal(b.do(503, "GET", target, "").Header().Get("Content-Disposition"), "")
		}
		a.plant("z")
		a.isCut(must(a.links.Add(ctx, a.view, ".", time.Hour)).URL, func() {
			a.ok(a.files.SetAttr(ctx, "z", pathfs.Change{Mode: new(fs.FileMode)}))
		})
	})
}

func TestSymlinksStayInsideAndEnd(t *testing.T) {
	run(t, func(a, _ *site) {
		a.plant("a/", "b/", "b/f")
		for name, target := range map[string]string{
			"a/abs": "/b/f", "a/up": "../../f", "a/loop": "loop", "a/none": "no", "a/self": ".", "a/top": "..", "a/b": "../b", "b/a": "../a", "a/f": "../b/f",
		} {
			a.ok(a.files.Symlink(a.t.Context(), target, name))
		}
		a.lists("a/", "b/ f")
		a.lists("a/b/", "f")
		a.has("a/f", "b/f")
		for name, status := range map[string]int{"a/abs": 403, "a/up": 403, "a/loop": 508, "a/none": 404} {
			a.do(status, "GET", name, "")
			a.do(403, "PUT", name, "x")
		}
		a.do(400, "GET", "a/%2e%2e/b/f", "")
		a.do(403, "DELETE", "a/b/f", "")
		a.do(204, "DELETE", "a/b", "")
		a.has("b/f", "b/f")
	})
}

func TestProperties(t *testing.T) {
	run(t, func(a, b *site) {
		a.plant("f")
		set := func(status int, properties string) string {
			t.Helper()
			return a.do(status, "PROPPATCH", "f", `<propertyupdate xmlns="DAV:" xmlns:w="urn:schemas-microsoft-com:"><set><prop>`+properties+`</prop></set></propertyupdate>`).Body.String()
		}
		set(207, `<w:Win32LastModifiedTime>Sun, 09 Sep 2001 01:46:40 GMT</w:Win32LastModifiedTime><w:note>a &lt; <w:b/></w:note>`)
		a.equal(strings.Contains(set(207, `<w:other/><getetag>x</getetag>`), "424"), true)
		set(400, `<w:1st/>`)
		set(400, strings.Repeat("<a>", 40)+strings.Repeat("</a>", 40))
		set(413, strings.Repeat(" ", 1<<20))
		a.do(201, "COPY", "f", "", "Destination", "/dav/g")
		all := b.do(207, "PROPFIND", "g", "").Body.String()
		for text, want := range map[string]bool{">Sun, 09 Sep 2001 01:46:40 GMT</D:getlastmodified>": true, `a &lt; <b xmlns="urn:schemas-microsoft-com:">`: true, "other": false} {
			b.equal(strings.Contains(all, text), want)
		}
	})
}
