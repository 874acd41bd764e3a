package gateway

import (
	"cmp"
	"context"
	"errors"
	"io"
	"log/slog"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"regexp"
	"strings"
	"testing"
	"testing/synctest"

	"p2pfs/internal/daemon/share"
	"p2pfs/internal/member"
	"p2pfs/internal/node"
	"p2pfs/internal/pathfs"
	"p2pfs/sim"
)

// The tests of this package also cover webdav, share and httpfile, as a client meets them.

const secret = "SECRET"

// record is a share.Record in memory.
type record struct {
	data []byte
	full bool
}

func (r *record) Read() ([]byte, error) { return r.data, nil }

func (r *record) Write(data []byte) error {
	if r.full {
		return errors.New("the disk is full")
	}
	r.data = data
	return nil
}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func noise(size int) string {
	p := make([]byte, size)
	must(rand.NewChaCha8([32]byte{}).Read(p))
	return string(p)
}

// site is the server of one machine, in virtual time.
type site struct {
	*server
	t      *testing.T
	world  *sim.World
	files  *pathfs.FS // as another program on that machine has them
	stored *record
}

// run gives a test the servers of a replica, and of a machine that stores nothing.
func run(t *testing.T, test func(a, b *site)) { runOn(t, member.Settings{}, 0, test) }

// runOn is run for a volume with some settings, and with stores of some size unless that is 0.
func runOn(t *testing.T, settings member.Settings, storeSize int64, test func(a, b *site)) {
	synctest.Test(t, func(t *testing.T) {
		world := must(sim.New(sim.Config{Nodes: 4, Settings: settings, Tune: func(i int, cfg *node.Config) {
			if cfg.StoreSize = cmp.Or(storeSize, cfg.StoreSize); i == 3 {
				cfg.StoreSize = 0
			}
		}}))
		defer world.Close()
		var sites []*site
		for _, machine := range []int{0, 3} {
			view := func() *pathfs.FS {
				return must(pathfs.Open(t.Context(), must(world.Machines[machine].Node().Volume()), pathfs.Options{User: &pathfs.User{UID: 1000, GID: 1000}}))
			}
			s := &site{t: t, world: world, files: view(), stored: new(record)}
			s.server = newServer("http://localhost", secret, view(), false, share.Open(s.stored), slog.New(slog.DiscardHandler))
			defer s.files.Close()
			defer s.close()
			sites = append(sites, s)
		}
		test(sites[0], sites[1])
	})
}

// newRequest returns a request with the password on a new connection. headers has names and values in turn.
func newRequest(method, target string, body io.Reader, headers ...string) *http.Request {
	if !strings.HasPrefix(target, "/") {
		target = "/dav/" + target
	}
	ctx := context.WithValue(context.Background(), connectionKey{}, &connection{source: netip.MustParsePrefix("127.0.0.1/32")})
	r := httptest.NewRequestWithContext(ctx, method, target, body)
	r.Host = "localhost"
	r.SetBasicAuth(userName, secret)
	for i := 0; i < len(headers); i += 2 {
		r.Header.Set(headers[i], headers[i+1])
	}
	return r
}

func (s *site) send(want int, r *http.Request) *httptest.ResponseRecorder {
	s.t.Helper()
	w := httptest.NewRecorder()
	if s.ServeHTTP(w, r); want != 0 && w.Code != want {
		s.t.Errorf("%s %s gives %d, want %d: %.200q", r.Method, r.URL, w.Code, want, w.Body)
	}
	return w
}

func (s *site) do(want int, method, target, body string, headers ...string) *httptest.ResponseRecorder {
	s.t.Helper()
	return s.send(want, newRequest(method, target, strings.NewReader(body), headers...))
}

func (s *site) ok(all ...error) {
	s.t.Helper()
	if err := errors.Join(all...); err != nil {
		s.t.Fatal(err)
	}
}

func (s *site) equal(got, want any) {
	s.t.Helper()
	if got != want {
		s.t.Errorf("got %.200v, want %.200v", got, want)
	}
}

func (s *site) has(target, want string) {
	s.t.Helper()
	s.equal(s.do(200, "GET", target, "").Body.String(), want)
}

// plant makes folders, and files that hold their own paths.
func (s *site) plant(paths ...string) {
	s.t.Helper()
	for _, at := range paths {
		if strings.HasSuffix(at, "/") {
			s.do(201, "MKCOL", at, "")
		} else {
			s.do(201, "PUT", at, at)
		}
	}
}

var hrefs = regexp.MustCompile(`<D:response><D:href>/dav/([^<]*)`)

func (s *site) lists(dir, want string) {
	s.t.Helper()
	var names []string
	for _, match := range hrefs.FindAllStringSubmatch(s.do(207, "PROPFIND", dir, "", "Depth", "1").Body.String(), -1) {
		if match[1] != dir {
			names = append(names, strings.TrimPrefix(match[1], dir))
		}
	}
	s.equal(strings.Join(names, " "), want)
}

// lock returns an If header with the new lock's token.
func (s *site) lock(want int, target string, headers ...string) string {
	s.t.Helper()
	const body = `<lockinfo xmlns="DAV:"><lockscope><exclusive/></lockscope><locktype><write/></locktype></lockinfo>`
	return "(" + s.do(want, "LOCK", target, body, headers...).Header().Get("Lock-Token") + ")"
}

// interrupted is a reply that calls something once its first bytes have left.
type interrupted struct {
	*httptest.ResponseRecorder
	then func()
}

func (w *interrupted) Write(p []byte) (int, error) {
	if w.Body.Len() == 0 {
		w.then()
	}
	return w.ResponseRecorder.Write(p)
}

// isCut checks that a GET ends with a cut connection if something happens while it is under way.
func (s *site) isCut(target string, then func()) {
	s.t.Helper()
	defer func() { s.equal(recover(), any(http.ErrAbortHandler)) }()
	s.ServeHTTP(&interrupted{httptest.NewRecorder(), then}, newRequest("GET", target, nil))
}
