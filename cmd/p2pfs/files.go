package main

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"p2pfs/internal/daemon/control"
	"p2pfs/internal/errs"
	"p2pfs/internal/pathfs"
)

// volumePaths allows so many or more arguments, all from the top of the volume.
func volumePaths(least int, what string) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		if len(args) < least {
			return fmt.Errorf("%s takes %s, like :/photos", cmd.Name(), what)
		}
		return checkInVolume(args...)
	}
}

func checkInVolume(args ...string) error {
	if i := slices.IndexFunc(args, func(arg string) bool { return !inVolume(arg) }); i >= 0 {
		return fmt.Errorf("%q is no path in the volume: those begin with a colon and a slash, like :/photos", args[i])
	}
	return nil
}

// addAlias adds a flag that people type out of habit, and that the help leaves out.
func addAlias(cmd *cobra.Command, value *bool, name, short string) {
	cmd.Flags().BoolVarP(value, name, short, false, "")
	cmd.Flag(name).Hidden = true
}

// failures counts the paths that a command has told of, and gone on from.
type failures int

func (f *failures) tell(err error) {
	*f++
	say("p2pfs: " + withoutSecrets(err.Error(), os.Args[1:]))
}

func (f failures) err() error {
	if f == 0 {
		return nil
	}
	return errors.New(several(int(f), "path") + " failed")
}

// about puts a path in front of an error.
func about(arg string, err error) error {
	if errs.KindOf(err) == errs.NotExist && strings.ContainsAny(arg, "*?") {
		return fmt.Errorf("%s: %w; no pattern is expanded in the volume, but `p2pfs search` takes one", arg, err)
	} else if errors.Is(err, pathfs.ErrEscapes) {
		return fmt.Errorf(`%s: a symlink or a ".." in it leads out of the volume`, arg)
	} else if err != nil {
		return fmt.Errorf("%s: %w", arg, err)
	}
	return nil
}

// eachPath goes on past the paths that fail.
func eachPath(c *call, args []string, do func(view *pathfs.FS, path string) error) error {
	view, err := files(c)
	if err != nil {
		return err
	}
	var failed failures
	for _, arg := range args {
		err := do(view, viewPath(arg))
		if _, isOutput := errors.AsType[*fs.PathError](err); isOutput || c.ctx.Err() != nil {
			return err
		} else if len(args) == 1 {
			return about(arg, err)
		} else if err != nil {
			failed.tell(about(arg, err))
		}
	}
	return failed.err()
}

// warnIfDegraded is for a command that reads.
func warnIfDegraded(c *call) { warn(control.Warnings(c.client.Degraded)...) }

// awaitMajority ends a command that makes changes, whose outcome so far is err.
func awaitMajority(c *call, err error) error {
	if c.view == nil || c.ctx.Err() != nil {
		return err
	}
	short := c.view.Sync(c.ctx)
	if degraded := errors.Is(short, pathfs.ErrDegraded); degraded && c.ticket != "" {
		short = errors.New("the changes aren't on a majority of their replicas, as too few members are online, and a guest doesn't keep them: run the command again later")
	} else if degraded {
		short = errors.New("the changes are saved on this machine, but not on a majority of their replicas, as too few members are online: " +
			"keep a node running here until `p2pfs sync` succeeds")
	} else if short != nil {
		short = fmt.Errorf("the changes haven't reached a majority of their replicas: %w", short)
	}
	if err != nil && short != nil {
		return fmt.Errorf("%w; %w", err, short)
	}
	return cmp.Or(err, short)
}

func catCommand() *cobra.Command {
	return &cobra.Command{
		Use:     "cat :/PATH...",
		Short:   "Print files of the volume",
		Long:    "Cat prints each file as it was when it was opened, whatever happens to it meanwhile.",
		Example: "  p2pfs cat :/notes.txt\n  p2pfs cat :/backup.tar | tar x",
		Args:    volumePaths(1, "files"),
		RunE:    nodeAction(func(c *call) error { return printFiles(c, c.args, os.Stdout) }),
	}
}

func printFiles(c *call, args []string, to io.Writer) error {
	warnIfDegraded(c)
	buffer := make([]byte, pathfs.MaxIO)
	return eachPath(c, args, func(view *pathfs.FS, path string) error {
		f, err := view.OpenVersion(c.ctx, path)
		if err != nil {
			return err
		}
		defer f.Close()
		_, err = io.CopyBuffer(struct{ io.Writer }{to}, f.Reader(c.ctx), buffer)
		return err
	})
}

func mkdirCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "mkdir [-p] :/PATH...",
		Short:   "Make folders in the volume",
		Example: "  p2pfs mkdir -p :/photos/2026",
		Args:    volumePaths(1, "the folders to make"),
	}
	parents := cmd.Flags().BoolP("parents", "p", false, "also make the folders above, and accept one that exists")
	cmd.RunE = attached(func(c *call) error {
		return awaitMajority(c, eachPath(c, c.args, func(view *pathfs.FS, path string) error {
			if *parents {
				return view.MkdirAll(c.ctx, path, fs.ModePerm&^pathfs.Umask)
			}
			return view.Mkdir(c.ctx, path, fs.ModePerm&^pathfs.Umask)
		}))
	})
	return cmd
}

// checkNotTop refuses the top of the volume.
func checkNotTop(verb string, args []string) error {
	if slices.ContainsFunc(args, func(arg string) bool { return path.Clean("/"+viewPath(arg)) == "/" }) {
		return fmt.Errorf("the top of the volume can't be %s: name what is in it", verb)
	}
	return nil
}

func mvCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "mv :/SOURCE... :/DEST",
		Short: "Rename or move within the volume",
		Long: `Mv renames SOURCE to DEST, or if DEST is a folder moves each SOURCE into it. It copies
no data. A file that it replaces stays in p2pfs history.`,
		Example: "  p2pfs mv :/draft.txt :/plan.txt\n  p2pfs mv :/a.jpg :/b.jpg :/photos/",
		Args:    volumePaths(2, "a source and a destination"),
		RunE:    attached(func(c *call) error { return awaitMajority(c, move(c, c.args[:len(c.args)-1], c.args[len(c.args)-1])) }),
	}
}

func move(c *call, sources []string, dest string) error {
	view, err := files(c)
	if err = cmp.Or(checkNotTop("moved", sources), err); err != nil {
		return err
	}
	info, err := view.Stat(c.ctx, viewPath(dest))
	into := err == nil && info.Mode.IsDir()
	if errs.KindOf(err) == errs.Unreachable || !into && len(sources) > 1 {
		return about(dest, cmp.Or(err, error(errs.NotDir)))
	}
	taken := map[string]bool{}
	return eachPath(c, sources, func(view *pathfs.FS, from string) error {
		to := viewPath(dest)
		if into {
			to += "/" + path.Base(from)
		}
		if err := checkMove(c, view, from, to); err != nil {
			return err
		} else if err := view.Rename(c.ctx, from, to, pathfs.RenameOptions{NoReplace: taken[to]}); err != nil {
			return fmt.Errorf("can't move it to %s: %w", typedPath(path.Clean(to)), err)
		}
		taken[to] = true
		return nil
	})
}

// checkMove refuses what mv(1) does: a rename that would do nothing, or put a symlink in the place of its own target.
func checkMove(c *call, view *pathfs.FS, from, to string) error {
	source, err := view.Lstat(c.ctx, from)
	if err != nil {
		return err
	} else if strings.HasPrefix(path.Clean(to), path.Clean(from)+"/") && source.Mode.IsDir() {
		return errors.New("a folder can't be moved into itself")
	}
	old, err := view.Lstat(c.ctx, to)
	if err != nil {
		return nil // the name is free, or the rename says what is wrong
	}
	if target, err := view.Stat(c.ctx, from); source.Ino == old.Ino || err == nil && target.Ino == old.Ino {
		return fmt.Errorf("it is the same file as %s", typedPath(path.Clean(to)))
	}
	return nil
}

func rmCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "rm [-r] :/PATH...",
		Short:   "Move files or folders of the volume to the trash",
		Long:    "Rm deletes each PATH. p2pfs restore brings it back, for as long as p2pfs trash lists it.",
		Example: "  p2pfs rm :/draft.txt\n  p2pfs rm -r :/photos/blurred",
		Args:    volumePaths(1, "what to delete"),
	}
	recursive := cmd.Flags().BoolP("recursive", "r", false, "delete folders, with all that is in them")
	addAlias(cmd, recursive, "Recursive", "R")
	force := cmd.Flags().BoolP("force", "f", false, "accept a path that doesn't exist")
	cmd.RunE = attached(func(c *call) error {
		if err := checkNotTop("deleted", c.args); err != nil {
			return err
		}
		return awaitMajority(c, eachPath(c, c.args, func(view *pathfs.FS, path string) error {
			switch info, err := view.Lstat(c.ctx, path); {
			case *force && errs.KindOf(err) == errs.NotExist && !strings.ContainsAny(path, "*?"):
				return nil
			case err != nil:
				return err
			case !info.Mode.IsDir():
				return view.Remove(c.ctx, path)
			case !*recursive:
				return errors.New("it is a folder: add -r to delete it with all that is in it")
			}
			return view.RemoveAll(c.ctx, path)
		}))
	})
	return cmd
}
