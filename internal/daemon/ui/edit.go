package ui

import (
	"cmp"
	"context"
	"path"
	"strings"

	"p2pfs/internal/errs"
	"p2pfs/internal/pathfs"
	"p2pfs/internal/vfs"
)

// The permissions of what the page makes, as under the usual umask.
const filePerm, folderPerm = 0o644, 0o755

var errNameTaken = errs.New(errs.Exist, "something in this folder has that name already: choose another")

// onFiles hands an answer the volume by path, with the permissions of the node's user.
func onFiles[Out any](answer func(context.Context, *pathfs.FS, request) (Out, error)) func(context.Context, *vfs.Volume, request) (Out, error) {
	return func(ctx context.Context, v *vfs.Volume, r request) (out Out, err error) {
		files, err := pathfs.Open(ctx, v, pathfs.Options{})
		if err != nil {
			return out, err
		}
		defer func() { _ = files.Close() }() // no answer leaves a file open
		return answer(ctx, files, r)
	}
}

// inView returns a path as pathfs takes it.
func (e escaped) inView() string { return cmp.Or(strings.Trim(string(e), "/"), ".") }

// checkName is vfs.CheckName with the causes in words.
func checkName(name string) error {
	switch {
	case name == "":
		return errs.New(errs.Invalid, "the name is empty")
	case name == "." || name == "..":
		return errs.New(errs.Invalid, "a name can't be %q", name)
	case strings.Contains(name, "/"):
		return errs.New(errs.Invalid, "a name can't have a slash in it")
	}
	return vfs.CheckName(name)
}

// giveName calls give with the path of a name that was typed, and returns that path. Blanks around the name don't count.
func giveName(folder string, typed escaped, give func(at string) error) (escaped, error) {
	name := strings.TrimSpace(string(typed))
	at, err := path.Join(folder, name), checkName(name)
	if err == nil {
		err = give(at)
	}
	if errs.KindOf(err) == errs.Exist {
		err = errNameTaken
	}
	return escaped(at), err
}

func makeFolder(ctx context.Context, files *pathfs.FS, r request) (escaped, error) {
	return giveName(r.Path.inView(), r.Name, func(at string) error { return files.Mkdir(ctx, at, folderPerm) })
}

// rename gives something another name in its folder, and replaces nothing.
func rename(ctx context.Context, files *pathfs.FS, r request) (escaped, error) {
	from := r.Path.inView()
	return giveName(path.Dir(from), r.Name, func(to string) error {
		if to == from {
			return nil
		}
		return files.Rename(ctx, from, to, pathfs.RenameOptions{NoReplace: true, IfRevision: string(r.Shown[r.Path])})
	})
}
