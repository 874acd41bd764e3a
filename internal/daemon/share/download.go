package share

import (
	"context"
	"crypto/subtle"
	"net/http"
	"strings"

	"p2pfs/internal/daemon/httpfile"
	"p2pfs/internal/errs"
	"p2pfs/internal/pathfs"
)

// errNoLink is all that a stranger learns of a link that doesn't work.
var errNoLink = httpfile.Refuse(http.StatusNotFound, "This link doesn't work. It may have expired, or the file may have moved. Ask whoever sent it for a new one.")

// Find returns the handler for a request below Prefix, or an error to answer with. The handler reads through view.
func (t *Table) Find(r *http.Request, view *pathfs.FS) (http.HandlerFunc, error) {
	if r.Method != http.MethodGet && r.Method != http.MethodHead {
		return nil, httpfile.Refuse(http.StatusMethodNotAllowed, "A link is only for downloading.")
	}
	token, name, _ := strings.Cut(strings.TrimPrefix(r.URL.Path, Prefix), "/")
	for _, e := range t.live() {
		if token != "" && subtle.ConstantTimeCompare([]byte(token), []byte(e.Token)) == 1 && (name == "" || name == e.fileName()) {
			return func(w http.ResponseWriter, r *http.Request) { e.serve(w, r, view) }, nil
		}
	}
	return nil, errNoLink
}

func (e *entry) serve(w http.ResponseWriter, r *http.Request, view *pathfs.FS) {
	// A revocation cancels the download before it returns.
	ctx, cancel := context.WithCancel(e.life)
	defer cancel()
	defer context.AfterFunc(r.Context(), cancel)()
	if !e.Expires.IsZero() {
		ctx, cancel = context.WithDeadline(ctx, e.Expires)
		defer cancel()
	}
	err := e.send(w, r.WithContext(ctx), view)
	if err == nil {
		return
	}
	// The messages of other errors may name members and paths.
	switch status := httpfile.StatusOf(err); {
	case e.ended() || status == http.StatusNotFound || httpfile.LeadsNowhere(err) || errs.KindOf(err) == errs.IsDir:
		err = errNoLink
	case status == http.StatusInsufficientStorage:
		err = httpfile.Refuse(status, "This folder has too many files for one zip. Ask whoever sent the link for links to its parts.")
	case status < http.StatusInternalServerError:
		err = httpfile.Refuse(http.StatusForbidden, "Some of it may not be read. Tell whoever sent the link.")
	default:
		err = httpfile.Refuse(status, "It can't be read just now. Try again later.")
	}
	httpfile.Fail(w, err)
}

// send compares the inode of what it has opened, so that no rename can come between the check and the download.
func (e *entry) send(w http.ResponseWriter, r *http.Request, view *pathfs.FS) error {
	ctx := r.Context()
	if !e.Folder {
		file, err := view.OpenVersion(ctx, string(e.Path))
		if err != nil {
			return err
		}
		defer file.Close()
		if file.Opened.Ino != e.Ino {
			return errNoLink
		}
		return httpfile.Send(w, r, file)
	}
	folder, err := view.Sub(ctx, pathfs.Options{Dir: string(e.Path), ReadOnly: true})
	if err != nil {
		return err
	}
	defer folder.Close()
	if top, err := folder.Stat(ctx, "."); err != nil {
		return err
	} else if top.Ino != e.Ino {
		return errNoLink
	}
	return httpfile.Zip(w, r, folder, e.name())
}
