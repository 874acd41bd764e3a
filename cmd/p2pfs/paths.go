package main

import (
	"cmp"
	"fmt"
	"io/fs"
	"path"
	"path/filepath"
	"strings"

	"p2pfs/internal/daemon/control"
	"p2pfs/internal/daemon/home"
)

// inVolume reports whether a path is written from the top of the volume.
func inVolume(arg string) bool { return strings.HasPrefix(arg, control.VolumeTop) }

// viewPath returns such a path as a view wants it.
func viewPath(arg string) string { return cmp.Or(strings.TrimLeft(arg[1:], "/"), ".") }

// typedPath returns a path from the node as a user would type it. With nothing mounted, the node gives it bare, as JSON has it.
func typedPath(p string) string {
	if inVolume(p) || filepath.IsAbs(p) || filepath.VolumeName(p) != "" {
		return p
	} else if p == "." {
		return control.VolumeTop
	}
	return control.VolumeTop + filepath.ToSlash(p)
}

// separatorIn returns what marks a path from the node as a directory's.
func separatorIn(p string) string {
	if p = typedPath(p); strings.HasSuffix(p, "/") {
		return ""
	} else if inVolume(p) {
		return "/"
	}
	return string(filepath.Separator)
}

// volumePath returns a typed path as the node wants it: absolute, with all but its last name resolved.
func volumePath(c *call, arg string) ([]byte, error) {
	if inVolume(arg) {
		resolved, err := resolveInVolume(c, arg, false)
		return []byte(resolved), err
	}
	abs, err := filepath.Abs(arg)
	if err != nil {
		return nil, fmt.Errorf("can't tell where %s is (%w): give an absolute path", arg, err)
	}
	parent, err := home.Resolve(filepath.Dir(abs))
	return []byte(filepath.Join(parent, filepath.Base(abs))), err
}

// targetPath is volumePath with the last name resolved too.
func targetPath(c *call, arg string) (string, error) {
	if inVolume(arg) {
		return resolveInVolume(c, arg, true)
	}
	return home.Resolve(arg)
}

// resolveInVolume replaces the symlinks in a path, which need not exist.
func resolveInVolume(c *call, arg string, last bool) (string, error) {
	const maxSymlinks = 40
	view, err := files(c)
	if err != nil {
		return "", err
	}
	done, found := ".", true
	for rest, symlinks := strings.TrimRight(viewPath(arg), "/"), 0; rest != ""; {
		var name string
		name, rest, _ = strings.Cut(rest, "/")
		next := path.Join(done, name)
		if next == ".." {
			return "", fmt.Errorf("%s leads out of the volume", arg)
		}
		if found && (last || rest != "") {
			info, err := view.Lstat(c.ctx, next)
			if found = err == nil; found && info.Mode.Type() == fs.ModeSymlink {
				if symlinks++; symlinks > maxSymlinks || path.IsAbs(info.Target) {
					return "", fmt.Errorf("%s has a symlink that leads out of the volume, or in a circle", arg)
				}
				next, rest = done, strings.TrimRight(info.Target+"/"+rest, "/")
			}
		}
		done = next
	}
	return typedPath(done), nil
}

// askAbout is ask for the path in the command's argument, if it has one. It tells the user the reply's warnings.
func askAbout[T any](c *call, route control.Route[control.PathRequest, control.Warned[T]], request control.PathRequest) (answer T, err error) {
	if len(c.args) > 0 {
		if request.Path, err = volumePath(c, c.args[0]); err != nil {
			return answer, err
		}
	}
	reply, err := ask(c, route, request)
	warn(reply.Warnings...)
	return reply.Answer, err
}

// askAboutTarget is askAbout for what a symlink leads to.
func askAboutTarget[T any](c *call, route control.Route[control.PathRequest, control.Warned[T]]) (T, error) {
	if target, err := targetPath(c, c.args[0]); err == nil {
		c.args[0] = target
	}
	return askAbout(c, route, control.PathRequest{})
}
