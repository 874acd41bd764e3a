//go:build linux

package e2e

import (
	"cmp"
	"context"
	"crypto/x509"
	"encoding/json"
	"encoding/pem"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"
)

// davServer is what `p2pfs webdav --json` prints.
type davServer struct {
	URL, User, Password string
	ReadOnly            bool `json:"read_only"`
}

func (m *machine) webdav(flags ...string) (s davServer) {
	m.t.Helper()
	must(m.t, json.Unmarshal([]byte(m.ok(append([]string{"webdav", "--json"}, flags...)...)), &s))
	return s
}

// wants makes a request, with the password if s has one, and checks its status.
func (s davServer) wants(t *testing.T, client *http.Client, status int, method, name, body string) string {
	t.Helper()
	r, err := http.NewRequest(method, s.URL+name, strings.NewReader(body))
	must(t, err)
	if r.Close = true; s.Password != "" {
		r.SetBasicAuth(s.User, s.Password)
	}
	reply, err := cmp.Or(client, http.DefaultClient).Do(r)
	must(t, err)
	defer reply.Body.Close()
	text, err := io.ReadAll(reply.Body)
	if err != nil || reply.StatusCode != status {
		t.Fatalf("%s %s gives %s (%v), want %d: %s", method, r.URL, reply.Status, err, status, text)
	}
	return string(text)
}

// davClient runs a program in a folder of its own, and returns what it prints.
func davClient(t *testing.T, limit time.Duration, env []string, args ...string) string {
	t.Helper()
	if _, err := exec.LookPath(args[0]); err != nil && os.Getenv("CI") == "" {
		t.Skipf("needs %s, which scripts/test installs", args[0])
	}
	ctx, cancel := context.WithTimeout(t.Context(), limit)
	defer cancel()
	cmd := exec.CommandContext(ctx, args[0], args[1:]...)
	cmd.Dir, cmd.Env = t.TempDir(), append(os.Environ(), env...)
	out, err := cmd.CombinedOutput()
	if err != nil {
		t.Fatalf("%s: %v\n%s", args[0], err, out[max(0, len(out)-8000):])
	}
	return string(out)
}

func TestWebDAVPassesLitmus(t *testing.T) {
	t.Parallel()
	s := newMachine(t, "a").start("serve").webdav()
	out := davClient(t, patience, nil, "litmus", "-k", s.URL, s.User, s.Password)
	if strings.Count(out, " 0 failed") != 5 || strings.Contains(out, "WARNING") || strings.Contains(out, "SKIPPED") {
		t.Error(out)
	}
	t.Log(out)
}

// rcloneSyncs copies a tree to a over WebDAV and checks it, while b's mount keeps changing other files.
func rcloneSyncs(t *testing.T, a, b *machine, tree string, limit time.Duration) {
	s := a.webdav()
	env := []string{
		"RCLONE_CONFIG=/dev/null", "RCLONE_WEBDAV_URL=" + s.URL, "RCLONE_WEBDAV_VENDOR=owncloud", "RCLONE_WEBDAV_USER=" + s.User,
		"RCLONE_WEBDAV_PASS=" + strings.TrimSpace(davClient(t, patience, nil, "rclone", "obscure", s.Password)),
		"RCLONE_RETRIES=1", "RCLONE_LOW_LEVEL_RETRIES=1", "RCLONE_WEBDAV_PACER_MIN_SLEEP=0",
	}
	must(t, os.MkdirAll(b.path("tree/surplus"), 0o755))
	b.write("tree/surplus/file", "text")
	ctx, stop := context.WithCancel(t.Context())
	var changes errgroup.Group
	changes.Go(func() (err error) {
		for i := 0; ctx.Err() == nil && err == nil; i++ {
			if err = os.WriteFile(b.path("tree/other.new"), []byte(fmt.Sprint(i)), 0o644); err == nil {
				err = os.Rename(b.path("tree/other.new"), b.path(fmt.Sprint("tree/other.", i%5)))
			}
			time.Sleep(20 * time.Millisecond)
		}
		return err
	})
	defer func() { stop(); must(t, changes.Wait()) }()
	rclone := func(args ...string) string {
		return davClient(t, limit, env, append(append([]string{"rclone", "--exclude", "/other.*"}, args...), tree, ":webdav:tree")...)
	}
	rclone("sync")
	rclone("check", "--download")
	if again := rclone("sync", "--dry-run"); strings.Contains(again, "Skipped") {
		t.Errorf("a second sync finds changes:\n%.2000s", again)
	}
	b.sh(`diff -r -x 'other.[0-4]' -x other.new "$1" "$2"`, tree, b.path("tree"))
}

func TestRcloneSyncsOverWebDAV(t *testing.T) {
	a, tree := founder(t), t.TempDir()
	for i, name := range []string{"empty", "a b", "ü & <c>", "50% #1?", "large"} {
		dir := fmt.Sprintf("%s/%s/below", tree, name)
		must(t, os.MkdirAll(dir, 0o755))
		must(t, os.WriteFile(dir+"/"+name, noiseBytes(1, i*i*i*80_000), 0o644))
		must(t, os.Chtimes(dir+"/"+name, time.Time{}, time.Unix(1e9, 0)))
	}
	b := a.add("b", "writer")
	rcloneSyncs(t, a, b, tree, patience)

	b.write("locked", "text")
	s, f := a.webdav(), b.open("locked", os.O_RDWR)
	must(t, tryFlock(f))
	s.wants(t, nil, 423, "PUT", "locked", "x")
	must(t, f.Close())
	s.wants(t, nil, 200, "LOCK", "locked", `<lockinfo xmlns="DAV:"><lockscope><exclusive/></lockscope><locktype><write/></locktype></lockinfo>`)
	wantErrno(t, "flock", tryFlock(b.open("locked", os.O_RDWR)), unix.EAGAIN)
}

func TestWebDAVAndLinksAreRemembered(t *testing.T) {
	a := founder(t)
	refuses := func(status int, text string, args ...string) {
		t.Helper()
		if _, stderr, got := a.run(args...); got != status || !strings.Contains(stderr, text) {
			t.Fatalf("%v exits %d with %q", args, got, stderr)
		}
	}
	a.write("f", "old")
	refuses(1, "p2pfs webdav", "share", a.path("f"))
	refuses(1, "--tls-cert", "webdav", "--listen", ":0")
	refuses(2, "--tls-key", "webdav", "--tls-cert", "/dev/null")
	refuses(1, "no PEM file", "webdav", "--tls-cert", "/dev/null", "--tls-key", "/dev/null")
	s := a.webdav()
	link := davServer{URL: strings.TrimSpace(a.ok("share", a.path("f"), "--expires", "2 days"))}
	refuses(0, "loopback", "share", a.path("f"))
	s.wants(t, nil, 204, "PUT", "f", "new")
	s.ReadOnly = true
	same := func(flags ...string) {
		t.Helper()
		if got := a.webdav(flags...); got != s {
			t.Fatalf("it is now %+v, and was %+v", got, s)
		}
	}
	same("--read-only")
	a.kill()

	address, err := url.Parse(s.URL)
	must(t, err)
	squatter, err := net.Listen("tcp", address.Host)
	must(t, err)
	defer squatter.Close()
	if said := a.mount().ok("status"); !strings.Contains(said, "WebDAV isn't running") {
		t.Fatalf("status says:\n%s", said)
	}
	must(t, squatter.Close())
	same()
	s.wants(t, nil, 403, "PUT", "f", "x")
	if got := link.wants(t, nil, 200, "GET", "", ""); got != "new" {
		t.Errorf("the link gives %q", got)
	}
	refuses(0, "Revoked 2 links", "share", "--revoke", a.path("f"))
	link.wants(t, nil, 404, "GET", "", "")
	refuses(1, "no link", "share", "--revoke", link.URL)

	a.ok("webdav", "--stop")
	donor, dir := httptest.NewTLSServer(nil), t.TempDir() // for its certificate
	defer donor.Close()
	key, err := x509.MarshalPKCS8PrivateKey(donor.TLS.Certificates[0].PrivateKey)
	must(t, err)
	must(t, os.WriteFile(dir+"/cert", pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: donor.Certificate().Raw}), 0o600))
	must(t, os.WriteFile(dir+"/key", pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key}), 0o600))
	secure := a.webdav("--tls-cert", dir+"/cert", "--tls-key", dir+"/key")
	a.stop()
	a.mount()
	secure.wants(t, donor.Client(), 201, "PUT", "g", "text")
	secure.Password = s.Password
	secure.wants(t, donor.Client(), 401, "GET", "g", "")
}
