package webdav

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"net/http"
	"net/url"
	"path"
	"slices"
	"strings"

	"p2pfs/internal/daemon/httpfile"
	"p2pfs/internal/errs"
	"p2pfs/internal/pathfs"
)

// Prefix is the URL path of the top of the volume.
const Prefix = "/dav/"

var (
	errElsewhere = httpfile.Refuse(http.StatusBadGateway, "that address isn't in this server's %s", Prefix)
	errBadPath   = httpfile.Refuse(http.StatusBadRequest, `the address isn't valid: no name can be "." or "..", or hold a slash, and "#", "?" and "%%" must be escaped`)
	errNoFolder  = httpfile.Refuse(http.StatusConflict, "the folder above it doesn't exist")
	errHidden    = httpfile.Refuse(http.StatusForbidden, "the name belongs to a special file, or to a symlink that leads to nothing in the volume")
)

// pathOf returns the path in the volume that a URL names. The top is ".".
func pathOf(u *url.URL) (string, error) {
	rest, ours := strings.CutPrefix(u.Path+"/", Prefix)
	names := strings.FieldsFunc(rest, func(r rune) bool { return r == '/' })
	switch {
	case !ours:
		return "", errElsewhere
	case slices.Contains(names, ".") || slices.Contains(names, "..") || strings.Contains(rest, "\x00") || strings.Contains(strings.ToLower(u.RawPath), "%2f"):
		return "", errBadPath
	}
	return cmp.Or(strings.Join(names, "/"), "."), nil
}

// pathIn is pathOf for a URL in a header of a request to host.
func pathIn(text, host string) (string, error) {
	u, err := url.Parse(text)
	if err != nil || text == "" || strings.ContainsAny(text, "#?") { // dropping those would name another file
		return "", errBadPath
	}
	bare := func(host string) string { return strings.TrimSuffix(strings.TrimSuffix(host, ":443"), ":80") }
	if u.Host != "" && !strings.EqualFold(bare(u.Host), bare(host)) {
		return "", errElsewhere
	}
	return pathOf(u)
}

// href returns a path's URL, as an element.
func href(at string, folder bool) string {
	u := url.URL{Path: path.Join(Prefix, at)}
	if folder {
		u.Path += "/"
	}
	return tag("href", escape(u.EscapedPath()))
}

// within reports whether a path is dir, or below it.
func within(at, dir string) bool { return dir == "." || at == dir || strings.HasPrefix(at, dir+"/") }

// resource is what a path leads to. WebDAV knows only files and folders, so a symlink stands for its target.
type resource struct {
	pathfs.Info
	path   string
	own    pathfs.Info // of the name itself
	taken  bool        // something has the name
	exists bool        // and it leads to a file or a folder
}

func (r resource) isFile() bool   { return r.exists && r.Mode.IsRegular() }
func (r resource) isFolder() bool { return r.exists && r.Mode.IsDir() }
func (r resource) isLink() bool   { return r.own.Mode.Type() == fs.ModeSymlink }

// etag is empty for a folder, whose revision says nothing of what is in it.
func (r resource) etag() string {
	if !r.isFile() {
		return ""
	}
	return httpfile.ETag(r.Info)
}

// lookUp fails only if it can't tell whether the path leads to anything.
func lookUp(ctx context.Context, view *pathfs.FS, at string) (resource, error) {
	own, err := view.Lstat(ctx, at)
	if kind := errs.KindOf(err); kind == errs.NotExist || kind == errs.NotDir {
		return resource{path: at}, nil
	} else if err != nil {
		return resource{}, err
	}
	return follow(ctx, view, at, own)
}

// follow is lookUp for a name that has been listed.
func follow(ctx context.Context, view *pathfs.FS, at string, own pathfs.Info) (r resource, err error) {
	if r = (resource{Info: own, path: at, own: own, taken: true}); r.isLink() {
		if r.Info, err = view.Stat(ctx, at); httpfile.LeadsNowhere(err) || errors.Is(err, fs.ErrPermission) {
			return r, nil
		}
	}
	r.exists = err == nil && (r.Mode.IsDir() || r.Mode.IsRegular())
	return r, err
}

// checkWritable refuses a resource that can be neither made nor replaced.
func checkWritable(ctx context.Context, view *pathfs.FS, r resource) error {
	if r.exists {
		return nil
	} else if r.taken {
		return errHidden
	}
	above, err := lookUp(ctx, view, path.Dir(r.path))
	if err == nil && !above.isFolder() {
		err = errNoFolder
	}
	return err
}

// ancestors returns the folders that a path goes through, from the nearest to the top.
func ancestors(ctx context.Context, view *pathfs.FS, at string) (all []resource, err error) {
	for at != "." && err == nil {
		var r resource
		at = path.Dir(at)
		r, err = lookUp(ctx, view, at)
		all = append(all, r)
	}
	return all, err
}

// targetPath returns a path to a resource that doesn't end in a symlink, for the calls that follow none.
func targetPath(ctx context.Context, view *pathfs.FS, r resource) (string, error) {
	const maxSymlinks = 40
	at, info := r.path, r.own
	for range maxSymlinks {
		if info.Mode.Type() != fs.ModeSymlink {
			break
		} else if path.IsAbs(info.Target) {
			return "", pathfs.ErrEscapes
		}
		dir, _ := path.Split(at)
		at = dir + info.Target // not cleaned, as ".." may come after a symlink
		var err error
		if info, err = view.Lstat(ctx, at); err != nil {
			return "", err
		}
	}
	return at, nil
}
