package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path"
	"slices"
	"strings"
	"sync/atomic"

	"github.com/spf13/cobra"

	"p2pfs/internal/daemon/home"
	"p2pfs/internal/errs"
	"p2pfs/internal/pathfs"
	"p2pfs/internal/treecopy"
	"p2pfs/internal/units"
)

const copyRules = `If DEST is a folder, each SOURCE goes into it, and else the one SOURCE becomes DEST.
SOURCE/. stands for what is in SOURCE. Modes, times, links, extended attributes and
holes are kept, as by cp -a. Each file appears whole or not at all.

Running the same command again skips what is unchanged, and goes on where it ended.
It never puts a second copy inside the first. It deletes nothing.`

func putCommand() *cobra.Command {
	return withFlagsOfCp(&cobra.Command{
		Use:   "put SOURCE... :/DEST",
		Short: "Copy files or folders into the volume",
		Long:  "Put returns when all is on a majority of its replicas. A SOURCE of - is stdin.\n\n" + copyRules,
		Example: `  p2pfs put ~/photos :/photos
  p2pfs put *.pdf :/letters/
  tar c src | p2pfs put - :/src.tar`,
		Args: func(_ *cobra.Command, args []string) error {
			if len(args) < 2 || slices.Contains(args, "") {
				return errors.New("put takes what to copy and where to, like `p2pfs put photos :/photos`")
			} else if sources := args[:len(args)-1]; slices.ContainsFunc(sources, inVolume) {
				return errors.New("put copies from this machine to the volume: use get for the other way, or mv within the volume")
			} else if len(sources) > 1 && slices.ContainsFunc(sources, isStream) {
				return errors.New("stdin or a pipe must be the only source")
			}
			return checkInVolume(args[len(args)-1])
		},
		RunE: attached(func(c *call) error {
			sources, dest := c.args[:len(c.args)-1], c.args[len(c.args)-1]
			if isStream(sources[0]) {
				return awaitMajority(c, putStream(c, sources[0], dest))
			}
			return copyTrees(c, putTrees, sources, viewPath(dest), awaitMajority)
		}),
	})
}

func getCommand() *cobra.Command {
	return withFlagsOfCp(&cobra.Command{
		Use:   "get :/SOURCE... DEST",
		Short: "Copy files or folders out of the volume",
		Long:  "Get needs no mount. A DEST of - is stdout.\n\n" + copyRules,
		Example: `  p2pfs get :/photos ~/photos
  p2pfs get :/letters/tax.pdf .`,
		Args: func(_ *cobra.Command, args []string) error {
			if len(args) < 2 || slices.Contains(args, "") {
				return errors.New("get takes what to copy and where to, like `p2pfs get :/photos .`")
			} else if inVolume(args[len(args)-1]) {
				return errors.New("get copies from the volume to this machine: use put for the other way, or mv within the volume")
			}
			return checkInVolume(args[:len(args)-1]...)
		},
		RunE: nodeAction(func(c *call) error {
			sources, dest := c.args[:len(c.args)-1], c.args[len(c.args)-1]
			if info, err := os.Stat(dest); isStream(dest) || err == nil && info.Mode()&(fs.ModeNamedPipe|fs.ModeDevice) != 0 && !isSpecial(c, sources[0]) {
				return getStream(c, sources, dest)
			}
			for i, source := range sources {
				sources[i] = viewPath(source)
			}
			warnIfDegraded(c)
			return copyTrees(c, treecopy.Get, sources, dest, func(_ *call, err error) error { return err })
		}),
	})
}

// putTrees leaves out the homes of nodes, as in a backup of ~ every reader would get their keys.
func putTrees(ctx context.Context, view *pathfs.FS, sources []string, dest string, report *treecopy.Report) error {
	report.LeaveOut = func(dir string) string {
		if !home.Dir(dir).HoldsKeys() {
			return ""
		}
		return dir + " is left out, as it is a node's home and holds its keys"
	}
	return treecopy.Put(ctx, view, sources, dest, report)
}

// withFlagsOfCp accepts the flags that ask cp for what put and get always do.
func withFlagsOfCp(cmd *cobra.Command) *cobra.Command {
	for short, name := range map[string]string{"a": "archive", "r": "recursive", "R": "Recursive"} {
		addAlias(cmd, new(bool), name, short)
	}
	return cmd
}

// isStream reports whether a local path stands for a descriptor of this process.
func isStream(arg string) bool {
	return slices.Contains([]string{"-", "/dev/stdin", "/dev/stdout", "/dev/stderr"}, arg) || path.Dir(arg) == "/dev/fd" || path.Dir(arg) == "/proc/self/fd"
}

// isSpecial reports whether a path in the volume leads to something else than a regular file.
func isSpecial(c *call, arg string) bool {
	view, err := files(c)
	if err != nil {
		return false
	}
	info, err := view.Stat(c.ctx, viewPath(arg))
	return err == nil && !info.Mode.IsRegular()
}

// copyTrees shows a copy's progress, up to the end of finish.
func copyTrees(c *call, run func(context.Context, *pathfs.FS, []string, string, *treecopy.Report) error, sources []string, dest string, finish func(*call, error) error) error {
	view, err := files(c)
	if err != nil {
		return err
	}
	var report treecopy.Report
	var failed failures
	counts := func() string {
		return fmt.Sprintf("%s with %s, and skipped %d unchanged", several(int(report.Copied.Load()), "file"), units.Size(report.Bytes.Load()), report.Unchanged.Load())
	}
	line := startProgress(func() string { return "Copied " + counts() + " ..." })
	report.Fail = func(err error) { line.aside(func() { failed.tell(err) }) }
	report.Warn = func(text string) { line.aside(func() { warn(text) }) }
	err = run(c.ctx, view, sources, dest, &report)
	err = finish(c, cmp.Or(err, failed.err()))
	if line.stop(); c.ctx.Err() != nil {
		say("Interrupted. Run the same command again to go on.")
	} else if err == nil || failed > 0 && report.Copied.Load() > 0 {
		say("Copied " + counts() + ".")
	}
	return err
}

func getStream(c *call, sources []string, dest string) error {
	if dest == "-" || dest == "/dev/stdout" {
		return printFiles(c, sources, os.Stdout)
	}
	f, err := os.OpenFile(dest, os.O_WRONLY|os.O_APPEND, 0)
	if err != nil {
		return err
	}
	return cmp.Or(printFiles(c, sources, f), f.Close())
}

func putStream(c *call, source, dest string) (err error) {
	input := os.Stdin
	if source != "-" && source != "/dev/stdin" {
		if input, err = os.Open(source); err != nil {
			return err
		}
	}
	if err := checkFilePlace(c, viewPath(dest)); err != nil {
		return about(dest, err)
	}
	counted := &countingReader{Reader: input}
	if info, err := input.Stat(); err == nil && info.Mode()&fs.ModeCharDevice == 0 { // nobody is typing
		defer startProgress(func() string { return "Read " + units.Size(counted.bytes.Load()) + " ..." }).stop()
	}
	return readInput(c, counted, func(content io.Reader) error {
		view, err := files(c)
		if err == nil {
			_, err = view.PutFrom(c.ctx, pathfs.Whole{Path: viewPath(dest), Perm: 0o666 &^ pathfs.Umask}, content)
		}
		return about(dest, err)
	})
}

// checkFilePlace finds the likely mistakes in a file's path, before an input is used up.
func checkFilePlace(c *call, at string) error {
	view, err := files(c)
	if err != nil {
		return err
	}
	info, err := view.Stat(c.ctx, at)
	if err == nil && info.Mode.IsDir() || strings.HasSuffix(at, "/") {
		return errors.New("it is a folder, and stdin has no name: add the file's")
	} else if errs.KindOf(err) == errs.NotExist {
		_, err = view.Stat(c.ctx, path.Dir(at))
	}
	return err
}

type countingReader struct {
	io.Reader
	bytes atomic.Int64
}

func (r *countingReader) Read(p []byte) (int, error) {
	n, err := r.Reader.Read(p)
	r.bytes.Add(int64(n))
	return n, err
}
