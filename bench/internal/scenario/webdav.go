//go:build linux

package scenario

import (
	"encoding/json"
	"fmt"
	"hash/crc32"
	"io"
	"maps"
	"math/rand/v2"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"time"

	"p2pfs/bench/internal/target"
)

func init() { All = append(All, Scenario{Name: "webdav", Goal: true, run: webdav}) }

// way is a way to write and read one member's files.
type way struct {
	write func(name string, content io.Reader, size int64) error
	open  func(name string) (io.ReadCloser, error)
}

// copyInMiB copies in pieces of 1 MiB, whatever the two sides would prefer.
func copyInMiB(to io.Writer, from io.Reader) error {
	_, err := io.CopyBuffer(struct{ io.Writer }{to}, struct{ io.Reader }{from}, make([]byte, 1<<20))
	return err
}

func (l *lab) byMount(m *target.Member) way {
	return way{
		func(name string, content io.Reader, _ int64) error {
			f, err := os.Create(filepath.Join(m.Dir, name))
			if err != nil {
				return err
			}
			l.ok(copyInMiB(f, content))
			return f.Close()
		},
		func(name string) (io.ReadCloser, error) { return os.Open(filepath.Join(m.Dir, name)) },
	}
}

func (l *lab) byWebDAV(m *target.Member) way {
	var server struct{ URL, User, Password string }
	if out, err := m.Run(l.ctx, "webdav", "--json"); l.ok(err) {
		l.ok(json.Unmarshal(out, &server))
	}
	do := func(method, name string, content io.Reader, size int64) (io.ReadCloser, error) {
		r, err := http.NewRequestWithContext(l.ctx, method, server.URL+name, content)
		if err != nil {
			return nil, err
		}
		r.ContentLength = size
		r.SetBasicAuth(server.User, server.Password)
		reply, err := http.DefaultClient.Do(r)
		if err != nil {
			return nil, err
		} else if reply.StatusCode >= http.StatusMultipleChoices {
			_ = reply.Body.Close()
			return nil, fmt.Errorf("%s %s gives %s", method, name, reply.Status)
		}
		return reply.Body, nil
	}
	return way{
		func(name string, content io.Reader, size int64) error {
			body, err := do(http.MethodPut, name, content, size)
			if err != nil {
				return err
			}
			return body.Close()
		},
		func(name string) (io.ReadCloser, error) { return do(http.MethodGet, name, nil, 0) },
	}
}

// webdav has a replica write a file until it is on all replicas, and a new member read it, through the mount and then over WebDAV.
func webdav(l *lab) {
	size, writer := int64(1<<30), l.Members()[0]
	if l.tiny {
		size = 8 << 20
	}
	var wrote, read [2]float64 // seconds
	var peak int64             // of the last way
	for i, by := range []func(*target.Member) way{l.byMount, l.byWebDAV} {
		reader, err := l.Join()
		if !l.ok(err) {
			return
		}
		to, from, name := by(writer), by(reader), []string{"the mount", "WebDAV"}[i]
		_, err = l.Peaks()
		file, sent, got, start := fmt.Sprint("file", i), crc32.NewIEEE(), crc32.NewIEEE(), time.Now()
		content := io.TeeReader(io.LimitReader(rand.NewChaCha8([32]byte{byte(i)}), size), sent)
		if !l.ok(err) || !l.ok(to.write(file, content, size)) || !l.ok(writer.Sync(l.ctx)) {
			return
		}
		wrote[i], start = time.Since(start).Seconds(), time.Now()
		body, err := from.open(file)
		if !l.ok(err) {
			return
		}
		l.ok(copyInMiB(got, body))
		l.ok(body.Close())
		if read[i] = time.Since(start).Seconds(); got.Sum32() != sent.Sum32() {
			l.ok(fmt.Errorf("the file reads back differently through %s", name))
		}
		if peaks, err := l.Peaks(); l.ok(err) {
			peak = slices.Max(slices.Collect(maps.Values(peaks)))
		}
		l.note("write through "+name, wrote[i], "s", 0)
		l.note("cold read through "+name, read[i], "s", 0)
		l.ok(reader.Drop())
	}
	l.note("write over WebDAV", wrote[1]/wrote[0], "the mount's time", 1.2)
	l.note("cold read over WebDAV", read[1]/read[0], "the mount's time", 1.2)
	l.note("a node's peak memory over WebDAV", float64(peak)/(1<<20), "MiB", 512)
}
