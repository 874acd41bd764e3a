package webdav

import (
	"context"
	"io"
	"math"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"

	"p2pfs/internal/bufpool"
	"p2pfs/internal/daemon/httpfile"
	"p2pfs/internal/errs"
	"p2pfs/internal/pathfs"
)

var (
	errIsFolder = httpfile.Refuse(http.StatusMethodNotAllowed, "that is a folder")
	errTop      = httpfile.Refuse(http.StatusForbidden, "the top of the volume can't be deleted")
	// A client can't see that a folder is a symlink. One that mirrors a tree would empty it, and so empty the real folder.
	errThroughLink = httpfile.Refuse(http.StatusForbidden, "nothing is deleted through a symlink to a folder: delete it in the real folder")
)

func (q *request) get() error {
	file, err := q.view.OpenVersion(q.ctx, q.path)
	switch isFolder := errs.KindOf(err) == errs.IsDir; {
	case isFolder && (q.path == "." || q.r.Method == http.MethodHead):
		http.Error(q.w, "This is a WebDAV folder. Open its address in a file manager or a WebDAV app.", http.StatusOK)
		return nil
	case isFolder:
		return errIsFolder
	case err != nil:
		return err
	}
	defer file.Close()
	return httpfile.Send(q.w, q.r, file)
}

// parseUnixTime reads seconds since 1970, which may have a fraction.
func parseUnixTime(text string) (time.Time, error) {
	d, err := time.ParseDuration(text + "s")
	if err != nil || strings.Trim(text, "-.0123456789") != "" {
		return time.Time{}, httpfile.Refuse(http.StatusBadRequest, "%q is no number of seconds since 1970", text)
	}
	return time.Unix(0, int64(d)), nil
}

// put takes the whole upload into a draft before it locks or changes anything.
func (q *request) put() (err error) {
	header, whole := q.r.Header, pathfs.Whole{Path: q.path, Perm: filePerm}
	switch encoding := strings.ToLower(header.Get("Content-Encoding")); {
	case len(header.Values("Content-Range")) > 0:
		return httpfile.Refuse(http.StatusBadRequest, "a PUT can't have a Content-Range: send the whole file")
	case encoding != "" && encoding != "identity":
		return httpfile.Refuse(http.StatusUnsupportedMediaType, "a PUT can't have a Content-Encoding")
	case strings.HasSuffix(q.r.URL.Path, "/"):
		return httpfile.Refuse(http.StatusMethodNotAllowed, "the address of a file can't end in a slash")
	case header.Get("X-OC-Mtime") != "":
		if whole.Change.Mtime, err = parseUnixTime(header.Get("X-OC-Mtime")); err != nil {
			return err
		}
	}
	if _, err := q.admitPut(); err != nil {
		return err
	}
	if whole.Draft, err = q.view.NewDraft(q.ctx); err != nil {
		return err
	}
	defer whole.Draft.Close()
	size, err := receive(q.ctx, whole.Draft, q.r.Body)
	if err != nil {
		return err
	}
	// Finder announces the size in a header of its own, and sends the body in chunks.
	if expected, err := strconv.ParseInt(header.Get("X-Expected-Entity-Length"), 10, 64); err == nil && expected != size {
		return httpfile.Refuse(http.StatusBadRequest, "the upload has %d bytes instead of %d", size, expected)
	}
	return q.change(func() error {
		r, err := q.admitPut()
		if err == nil {
			err = q.claim(r, !r.exists)
		}
		if err != nil {
			return err
		}
		whole.IfAbsent, whole.IfRevision = !r.exists, q.revision(r.Info)
		result := q.view.Put(q.ctx, whole)[0]
		if result.Err != nil {
			return result.Err
		}
		if q.w.Header().Set("ETag", httpfile.ETag(result.Info)); !whole.Change.Mtime.IsZero() {
			q.w.Header().Set("X-OC-Mtime", "accepted")
		}
		q.stored(r)
		return nil
	}, q.path)
}

// admitPut makes the checks that ask no other machine for a lock. It also runs before the upload, to spare one that is sure to fail.
func (q *request) admitPut() (resource, error) {
	r, err := q.lookUp(q.path)
	if r.isFolder() {
		return r, errIsFolder
	}
	if err == nil {
		err = checkWritable(q.ctx, q.view, r)
	}
	if err == nil {
		err = q.checkConditions(r)
	}
	if err == nil {
		err = q.locks.check(q.path, !r.exists, q.lists.tokens())
	}
	return r, err
}

var buffers bufpool.Pool

func receive(ctx context.Context, draft *pathfs.Draft, body io.Reader) (size int64, err error) {
	buffer := buffers.Get(pathfs.MaxIO)[:pathfs.MaxIO]
	defer buffers.Put(buffer)
	for {
		n, broken := body.Read(buffer)
		if _, err := draft.WriteAt(ctx, buffer[:n], size); err != nil {
			return 0, err
		}
		if size += int64(n); broken == io.EOF {
			return size, nil
		} else if broken != nil {
			return 0, httpfile.Refuse(http.StatusBadRequest, "the upload broke off, and nothing has changed: %v", broken)
		}
	}
}

func (q *request) mkcol() error {
	if n, _ := io.ReadFull(q.r.Body, make([]byte, 1)); n > 0 {
		return httpfile.Refuse(http.StatusUnsupportedMediaType, "a MKCOL can't have a body")
	}
	return q.change(func() error {
		r, err := q.lookUp(q.path)
		if r.exists {
			return httpfile.Refuse(http.StatusMethodNotAllowed, "it exists already")
		}
		if err == nil {
			err = checkWritable(q.ctx, q.view, r)
		}
		if err == nil {
			err = q.checkConditions(r)
		}
		if err == nil {
			err = q.claim(r, true)
		}
		if err == nil {
			err = q.view.Mkdir(q.ctx, q.path, folderPerm)
		}
		if err == nil {
			q.stored(r)
		}
		return err
	}, q.path)
}

func (q *request) delete() error {
	if q.path == "." {
		return errTop
	}
	return q.change(func() error {
		r, err := q.admitDelete()
		if err == nil && r.own.Mode.IsDir() {
			err = q.view.RemoveAll(q.ctx, q.path)
		} else if err == nil {
			err = q.view.RemoveIf(q.ctx, q.path, q.revision(r.own))
		}
		if err == nil {
			q.locks.forget(q.path, false)
			q.w.WriteHeader(http.StatusNoContent)
		}
		return err
	}, q.path)
}

func (q *request) admitDelete() (resource, error) {
	r, err := q.lookUp(q.path)
	if err != nil {
		return r, err
	} else if !r.taken {
		return r, errs.NotExist
	}
	if deep, _ := q.deep(); !deep && r.isFolder() {
		return r, httpfile.Refuse(http.StatusBadRequest, "a folder is deleted with all that is in it, so the Depth must be infinity")
	}
	above, err := ancestors(q.ctx, q.view, q.path)
	if slices.ContainsFunc(above, resource.isLink) {
		return r, errThroughLink
	}
	if err == nil {
		err = q.checkConditions(r)
	}
	if err == nil {
		err = q.claimTree(r, math.MaxInt)
	}
	return r, err
}
