package ui

import (
	"context"
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"path"
	"time"

	"p2pfs/internal/errs"
	"p2pfs/internal/pathfs"
	"p2pfs/internal/vfs"
)

var (
	errInTheWay = errs.New(errs.Exist, "a folder or a link has that name")
	errAppeared = errs.New(errs.Exist, "another file has got that name meanwhile, and wasn't replaced")
	errNoFolder = errs.New(errs.NotDir, "a file has the name that a folder needs")
)

// existing returns the files that uploads to some paths would replace.
func existing(ctx context.Context, files *pathfs.FS, r request) ([]*item, error) {
	found := make([]*item, len(r.Paths))
	for i, at := range r.Paths {
		// The upload itself says what else is wrong with a path.
		if info, err := files.Lstat(ctx, at.inView()); err == nil && info.Mode.IsRegular() {
			found[i] = &item{Path: at, Revision: vfs.Revision(info.Revision), Type: "file", Size: info.Size, Time: info.Mtime.UnixMilli()}
		} else if kind := errs.KindOf(err); kind == errs.Unreachable || kind == errs.Interrupted {
			return nil, err
		}
	}
	return found, nil
}

// makeFolders makes a folder of an upload, or accepts one that is there.
func makeFolders(ctx context.Context, files *pathfs.FS, r request) (done bool, err error) {
	if err = files.MkdirAll(ctx, r.Path.inView(), folderPerm); errs.KindOf(err) == errs.NotDir {
		err = errNoFolder
	}
	return err == nil, err
}

// upload stores a request's body as a file. Its arguments are in the address.
func (a *api) upload(w http.ResponseWriter, r *http.Request) {
	conn := http.NewResponseController(w)
	_ = conn.SetWriteDeadline(time.Time{})
	body := deadlineReader{r.Body, conn}
	var in request
	err := unreadable(json.Unmarshal([]byte(r.URL.Query().Get("request")), &in))
	if err == nil {
		_, err = onVolume(a.node, onFiles(func(ctx context.Context, files *pathfs.FS, in request) (pathfs.Info, error) {
			return store(ctx, files, in, body)
		}))(r.Context(), in)
	}
	if !errors.Is(err, errBrokenOff) {
		_, _ = io.Copy(io.Discard, body) // a browser reads no answer until it has sent everything
	}
	reply(w, in, true, err)
}

// store replaces only the revision that the user has agreed to, and with none only takes a free name.
func store(ctx context.Context, files *pathfs.FS, r request, content io.Reader) (pathfs.Info, error) {
	at := r.Path.inView()
	if _, err := makeFolders(ctx, files, request{Path: escaped(path.Dir(at))}); err != nil {
		return pathfs.Info{}, err
	}
	if info, err := files.Lstat(ctx, at); err == nil && !info.Mode.IsRegular() {
		return info, errInTheWay // a put would follow a symlink
	}
	info, err := files.PutFrom(ctx, pathfs.Whole{
		Path: at, Perm: filePerm, Change: pathfs.Change{Mtime: r.Time}, IfAbsent: r.Revision == "", IfRevision: string(r.Revision),
	}, content)
	if errs.KindOf(err) == errs.Exist {
		err = errAppeared
	}
	return info, err
}

// awaitReplicas returns once what was uploaded is on a majority of its replicas, or else with a warning.
func awaitReplicas(ctx context.Context, files *pathfs.FS, _ request) (warning string, err error) {
	if err = files.Sync(ctx); errors.Is(err, pathfs.ErrDegraded) {
		return err.Error(), nil
	}
	return "", err
}

var errBrokenOff = errs.New(errs.Invalid, "the upload broke off")

// deadlineReader gives each read of a body a deadline of its own.
type deadlineReader struct {
	body io.Reader
	conn *http.ResponseController
}

func (r deadlineReader) Read(p []byte) (int, error) {
	const stalled = time.Minute // a tunnel may be on a bad link
	_ = r.conn.SetReadDeadline(time.Now().Add(stalled))
	n, err := r.body.Read(p)
	if err != nil && err != io.EOF { // an error that wraps io.EOF is no clean end
		return n, errBrokenOff // the deadline stays, for the server's own reading of the rest
	}
	_ = r.conn.SetReadDeadline(time.Time{})
	return n, err
}
