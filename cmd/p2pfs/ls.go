package main

import (
	"bufio"
	"cmp"
	"encoding/json"
	"fmt"
	"io/fs"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"p2pfs/internal/daemon/control"
	"p2pfs/internal/pathfs"
	"p2pfs/internal/units"
)

// lister is one run of ls. It prints each entry as it comes.
type lister struct {
	*call
	long, recursive, human bool
	out                    *bufio.Writer // keeps its first error for Flush
	listed                 int
	failed                 failures
}

func lsCommand() *cobra.Command {
	var l lister
	cmd := &cobra.Command{
		Use:   "ls [-l] [-R] [:/PATH...]",
		Short: "List a folder of the volume",
		Long: `Ls lists the names in a folder, hidden ones too, or without PATH those at the top of the
volume. With -R or several paths, it prints whole paths.`,
		Example: "  p2pfs ls -l :/photos\n  p2pfs ls -R --json | jq -r '.[] | select(.size > 1e9) | .path'",
		Args:    volumePaths(0, ""),
		RunE:    nodeAction(l.run),
	}
	cmd.Flags().BoolVarP(&l.long, "long", "l", false, "also print each mode, size, time and symlink's target")
	cmd.Flags().BoolVarP(&l.recursive, "recursive", "R", false, "also list all the folders below")
	cmd.Flags().BoolVarP(&l.human, "human-readable", "h", false, "with -l, print sizes like 1.5 MiB")
	cmd.Flags().Bool("help", false, "help for ls") // the usual one would take -h
	cmd.Flags().BoolP("all", "a", false, "changes nothing, as all names are listed")
	return withJSON(cmd)
}

func (l *lister) run(c *call) error {
	if l.call, l.out = c, bufio.NewWriter(os.Stdout); len(c.args) == 0 {
		c.args = []string{control.VolumeTop}
	}
	warnIfDegraded(c)
	err := eachPath(c, c.args, func(view *pathfs.FS, path string) error {
		info, err := view.Lstat(c.ctx, path)
		if err != nil {
			return err
		}
		isDir := info.Mode.IsDir()
		if info.Mode.Type() == fs.ModeSymlink && !l.long && !c.json {
			target, err := view.Stat(c.ctx, path)
			isDir = err == nil && target.Mode.IsDir()
		}
		if path = strings.TrimPrefix(path, "./"); isDir {
			return l.listDir(view, strings.TrimRight(path, "/"))
		}
		return l.print(path, typedPath(path), info)
	})
	if c.json && l.listed > 0 {
		_, _ = l.out.WriteString("\n]\n")
	} else if c.json && err == nil {
		_, _ = l.out.WriteString("[]\n")
	}
	flushed := l.out.Flush()
	return cmp.Or(flushed, err, l.failed.err())
}

// listDir returns an error if the directory can't be listed, or the output can't be written.
func (l *lister) listDir(view *pathfs.FS, dir string) error {
	for info, err := range view.List(l.ctx, dir) {
		if info.Name == "" {
			return err
		}
		path, shown := strings.TrimPrefix(dir+"/"+info.Name, "./"), info.Name
		if l.recursive || len(l.args) > 1 {
			shown = control.VolumeTop + path
		}
		if err == nil || !l.long && !l.json {
			if err := l.print(path, shown, info); err != nil {
				return err
			}
		}
		if err == nil && l.recursive && info.Mode.IsDir() {
			if err = l.listDir(view, path); l.ctx.Err() != nil || err != nil && l.out.Flush() != nil {
				return err
			}
		}
		if err != nil {
			l.failed.tell(fmt.Errorf("%s%s: %w", control.VolumeTop, path, err))
		}
	}
	return nil
}

func (l *lister) print(path, shown string, info pathfs.Info) (err error) {
	switch l.listed++; {
	case l.json:
		return l.printJSON(path, info)
	case l.long && info.Target != "":
		shown += " -> " + info.Target
		fallthrough
	case l.long:
		var size any = info.Size
		if l.human {
			size = units.Size(info.Size)
		}
		shown = fmt.Sprintf("%s %12v %s %s", modeText(info.Mode), size, timeOr(info.Mtime, "-"), shown)
	}
	_, err = l.out.WriteString(plain(shown) + "\n")
	return err
}

func (l *lister) printJSON(path string, info pathfs.Info) error {
	kind := cmp.Or(map[fs.FileMode]string{0: "file", fs.ModeDir: "directory", fs.ModeSymlink: "symlink"}[info.Mode.Type()], "special")
	line, err := json.Marshal(struct {
		Name        string `json:"name"`
		Path        string `json:"path"`
		VolumePath  string `json:"volume_path"`
		PathBytes   []byte `json:"path_bytes,omitempty"`
		Type        string `json:"type"`
		Size        int64  `json:"size"`
		Mode        string `json:"mode"`
		Modified    string `json:"modified"` // a time.Time would fail for a far year
		Target      string `json:"target,omitempty"`
		TargetBytes []byte `json:"target_bytes,omitempty"`
	}{
		info.Name, control.VolumeTop + path, path, control.PathBytes(control.VolumeTop + path), kind, info.Size,
		modeText(info.Mode), info.Mtime.Format(time.RFC3339Nano), info.Target, control.PathBytes(info.Target),
	})
	if err != nil {
		return err
	}
	before := ",\n  "
	if l.listed == 1 {
		before = "[\n  "
	}
	_, err = l.out.WriteString(before + plainJSON(string(line)))
	return err
}

var typeLetters = map[fs.FileMode]byte{
	fs.ModeDir: 'd', fs.ModeSymlink: 'l', fs.ModeNamedPipe: 'p', fs.ModeSocket: 's', fs.ModeDevice: 'b', fs.ModeDevice | fs.ModeCharDevice: 'c',
}

// modeText writes a mode as ls -l does.
func modeText(mode fs.FileMode) string {
	text := []byte(mode.Perm().String())
	text[0] = cmp.Or(typeLetters[mode.Type()], '-')
	for i, bit := range []fs.FileMode{fs.ModeSetuid, fs.ModeSetgid, fs.ModeSticky} {
		if at := 3 * (i + 1); mode&bit != 0 && text[at] == 'x' {
			text[at] = "sst"[i]
		} else if mode&bit != 0 {
			text[at] = "SST"[i]
		}
	}
	return string(text)
}
