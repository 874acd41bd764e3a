//go:build linux

package e2e

import (
	"io"
	"net/http"
	"net/url"
	"strings"
	"testing"
)

// fetch makes a request with headers given as pairs. With a body it is a POST.
func fetch(t *testing.T, address, body string, headers ...string) (status int, header http.Header, text string) {
	t.Helper()
	method := http.MethodGet
	if body != "" {
		method = http.MethodPost
	}
	request, err := http.NewRequestWithContext(t.Context(), method, address, strings.NewReader(body))
	must(t, err)
	for i := 0; i < len(headers); i += 2 {
		request.Header.Set(headers[i], headers[i+1])
	}
	request.Host, request.Close = request.Header.Get("Host"), true
	reply, err := (&http.Client{Timeout: patience}).Do(request)
	must(t, err)
	defer reply.Body.Close()
	all, err := io.ReadAll(reply.Body)
	must(t, err)
	return reply.StatusCode, reply.Header, string(all)
}

func TestThePageAnswersOnlyItsOwner(t *testing.T) {
	a := founder(t)
	a.write("x\u202e\".html", "<script>")
	page := a.pageURL()
	parsed, err := url.Parse(page)
	must(t, err)
	top, token := "http://"+parsed.Host, strings.Trim(parsed.Path, "/")
	if parsed.Hostname() != "127.0.0.1" || len(token) < 26 || a.pageURL() != page {
		t.Fatalf("the address is %s, and then %s", page, a.pageURL())
	}

	for path, body := range map[string]string{"": "", "main.js": "", "api/status": "{}", "api/invite": `{"role":"admin","expires":"1h"}`} {
		for name, c := range map[string]struct {
			base    string
			headers []string
			want    int
		}{
			"the token":          {page, []string{"Origin", top, "Sec-Fetch-Site", "same-origin"}, 200},
			"a tunnel":           {page, []string{"Host", "localhost:8000", "Origin", "http://localhost:8000"}, 200},
			"no token":           {top + "/", nil, 403},
			"half the token":     {top + "/" + token[:13] + "/", nil, 403},
			"a foreign Host":     {page, []string{"Host", "other.example:" + parsed.Port()}, 403},
			"a look-alike Host":  {page, []string{"Host", "127.0.0.1.other.example:" + parsed.Port()}, 403},
			"a foreign Origin":   {page, []string{"Origin", "http://other.example"}, 403},
			"another port":       {page, []string{"Origin", "http://127.0.0.1:1"}, 403},
			"a sandboxed Origin": {page, []string{"Origin", "null"}, 403},
			"another site's tag": {page, []string{"Sec-Fetch-Site", "same-site", "Sec-Fetch-Dest", "script"}, 403},
		} {
			status, header, text := fetch(t, c.base+path, body, c.headers...)
			if status != c.want || strings.Contains(text, token) || strings.HasPrefix(text, `{"error"`) {
				t.Errorf("/%s with %s: %d %.200s", path, name, status, text)
			}
			if !strings.HasPrefix(header.Get("Content-Security-Policy"), "default-src 'none'; script-src 'self';") ||
				header.Get("Referrer-Policy") != "no-referrer" || header.Get("Set-Cookie") != "" {
				t.Errorf("/%s with %s has the headers %v", path, name, header)
			}
		}
	}

	_, _, offer := fetch(t, page+"api/download", `{"path":"x%E2%80%AE%22.html"}`)
	download := top + strings.Trim(offer, "\"\n")
	if _, header, text := fetch(t, download, ""); text != "<script>" || strings.Contains(download, token) ||
		header.Get("Content-Disposition") != `attachment; filename="x_\".html"` || header.Get("Content-Type") != "application/octet-stream" ||
		!strings.HasPrefix(header.Get("ETag"), `"`) ||
		header.Get("X-Content-Type-Options") != "nosniff" || !strings.Contains(header.Get("Content-Security-Policy"), "sandbox") {
		t.Errorf("%s gives %q with %v", download, text, header)
	}
	if status, _, _ := fetch(t, download, ""); status != 403 {
		t.Errorf("a download's address works twice: %d", status)
	}
	_, _, offer = fetch(t, page+"api/download", `{"path":"x%E2%80%AE%22.html"}`)
	download = top + strings.Trim(offer, "\"\n")
	_, header, _ := fetch(t, download, "", "Range", "bytes=0-1")
	a.write("x\u202e\".html", "changed since")
	for _, c := range []struct {
		ifRange, want string
		status        int
	}{{`"other"`, "<script>", 200}, {header.Get("ETag"), "cript>", 206}, {`"other"`, "finished", 403}, {"", "finished", 403}} {
		if status, _, text := fetch(t, download, "", "Range", "bytes=2-", "If-Range", c.ifRange); status != c.status || !strings.Contains(text, c.want) {
			t.Errorf("resuming with %s gives %d %q", c.ifRange, status, text)
		}
	}

	reader, storage := a.add("reader", "reader"), a.add("storage", "storage")
	for _, c := range []struct {
		m                 *machine
		route, body, want string
	}{
		{a, "list", `{"path":"gone"}`, "nothing has that path"},
		{a, "list", `{"path":"../.."}`, `"error"`},
		{a, "list", `{"path":"%zz"}`, "can't read the request"},
		{a, "trash", `{"limit":-5}`, `"rows":[]`},
		{a, "trash", `{"after":"no hex"}`, "can't read the request"},
		{a, "downloaded", `{"pass":"unknown"}`, `"error"`},
		{a, "download", `{"path":""}`, "no regular file"},
		{a, "invite", `{"role":"king","expires":"1h"}`, "role"},
		{a, "make-folder", `{"name":" "}`, "the name is empty"},
		{a, "make-folder", `{"name":".."}`, "a name can't be"},
		{a, "make-folder", `{"path":"..","name":"x"}`, "leads out"},
		{a, "delete", `{"path":"/"}`, "a name can't be"},
		{a, "delete", `{"path":"x%E2%80%AE%22.html"}`, "has changed"},
		{reader, "make-folder", `{"name":"x"}`, "may only read"},
		{reader, "rename", `{"path":"x%E2%80%AE%22.html","name":"x"}`, "may only read"},
		{reader, "list", "{}", "%22.html"},
		{reader, "restore", `{"path":"x"}`, "may only read"},
		{reader, "undo", `{"writer":"a","revision":"x"}`, "may only read"},
		{reader, "undelete", `{"path":"x"}`, "may only read"},
		{reader, "settle", `{"path":"x.conflict-a-20261225-180000","keep":"copy"}`, "may only read"},
		{reader, "invite", `{"role":"admin","expires":"1h"}`, "only an admin"},
		{storage, "status", "{}", `"switch_off":{"level":"good"`},
		{storage, "search", `{"query":"x"}`, "a storage-only member can't read names"},
		{storage, "list", "{}", "a storage-only member can't read names"},
	} {
		if _, _, text := fetch(t, c.m.pageURL()+"api/"+c.route, c.body); !strings.Contains(text, c.want) {
			t.Errorf("%s answers %s %s with %.300s", c.m.name, c.route, c.body, text)
		}
	}

	a.ok("ui", "--stop")
	again, err := url.Parse(a.pageURL())
	must(t, err)
	if status, _, _ := fetch(t, "http://"+again.Host+parsed.Path, ""); status != 403 {
		t.Errorf("the old token gives %d", status)
	}
}
