package main

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/spf13/cobra"

	"p2pfs/internal/daemon/control"
	"p2pfs/internal/units"
	"p2pfs/internal/vfs/history"
)

func historyCommand() *cobra.Command {
	return withJSON(&cobra.Command{
		Use:   "history PATH",
		Short: "List the versions of a file, deleted or not",
		Long: `History lists every version that PATH has had, the latest first. Give one of its
times to p2pfs restore --at, or to p2pfs mount --at.`,
		Example: "  p2pfs history ~/shared/plan.txt\n  p2pfs history :/plan.txt",
		Args:    atMostOne("path", true),
		RunE: nodeAction(func(c *call) error {
			events, err := askAbout(c, control.History, control.PathRequest{})
			if err != nil {
				return err
			}
			slices.Reverse(events)
			return c.print(events, eventLines(events)...)
		}),
	})
}

func eventLines(events []history.Event) []string {
	rows := [][]string{{"TIME", "BY", "SIZE", "EVENT"}}
	for i, e := range events {
		// The short form is rounded up, and is used only if it still means this version.
		at := e.Time.Add(time.Millisecond - 1).Truncate(time.Millisecond)
		if i > 0 && !at.Before(events[i-1].Time) {
			at = e.Time
		}
		size, what := "-", e.What
		switch {
		case e.What == history.Moved:
			what += " to " + e.To
		case e.What == history.Saved && e.Type == "file":
			size = units.Size(e.Size)
		case e.What == history.Saved:
			what += " (" + e.Type + ")"
		}
		rows = append(rows, []string{units.Time(at.Local()), e.Writer, size, what})
	}
	return table(rows)
}

func trashCommand() *cobra.Command {
	return withJSON(&cobra.Command{
		Use:   "trash [PATH]",
		Short: "List what was deleted and can be restored",
		Long: `Trash lists what was deleted, in the whole volume or below PATH, the latest first.
A deleted folder is one line. If something else has the path now, p2pfs history
lists what had it before.`,
		Example: "  p2pfs trash\n  p2pfs trash ~/shared/photos --json",
		Args:    atMostOne("path", false),
		RunE: nodeAction(func(c *call) error {
			found, err := askAbout(c, control.Trash, control.PathRequest{})
			return trashList.print(c, found, err)
		}),
	})
}

var trashList = listing[control.Trashed]{"The trash is empty.", []string{"DELETED", "BY", "FILES", "SIZE", "PATH"}, func(t control.Trashed) []string {
	if t.Path = exact(t.Path, t.PathBytes); t.Type == "directory" {
		t.Path += separatorIn(t.Path)
	}
	return []string{timeOr(t.Time, "-"), t.Writer, strconv.Itoa(t.Files), units.Size(t.Size), typedPath(t.Path)}
}}

func restoreCommand() *cobra.Command {
	var request control.PathRequest
	cmd := &cobra.Command{
		Use:   "restore PATH",
		Short: "Bring back a deleted file or folder, or an earlier version",
		Long: `Restore brings back what was deleted last at PATH, or inside it. With --at it brings
back what PATH was then. It copies no data and removes no name: files that are new
since then stay, and a file that it replaces stays in p2pfs history. With --exact,
what is new since then goes to the trash.`,
		Example: `  p2pfs restore ~/shared/photos
  p2pfs restore ~/shared/plan.txt --at "2h ago"
  p2pfs restore ~/shared --at before-upgrade --exact --dry-run`,
		Args: atMostOne("path", true),
		RunE: nodeAction(func(c *call) error {
			done, err := askAbout(c, control.Restore, request)
			if err != nil {
				return err
			}
			switch {
			case c.json:
				err = showJSON(done)
			case request.DryRun:
				err = reportPlanned(done)
			default:
				reportRestored(done)
			}
			if done.Failed > 0 {
				return errors.Join(err, fmt.Errorf("%s couldn't be restored: try another time, or a snapshot", several(done.Failed, "path")))
			}
			return err
		}),
	}
	cmd.Flags().Var(moment(&request.At), "at", "a `TIME` like \"2026-12-24 18:00\" or \"2h ago\", or a snapshot's name")
	cmd.Flags().BoolVar(&request.Exact, "exact", false, "with --at, also move what is newer to the trash")
	cmd.Flags().BoolVar(&request.DryRun, "dry-run", false, "with --at, only list what it would do")
	return withJSON(cmd)
}

func reportPlanned(done history.Restored) (err error) {
	rows := [][]string{{"ACTION", "PATH"}}
	for _, change := range done.Planned {
		rows = append(rows, []string{change.Action, change.Path})
	}
	if len(rows) > 1 {
		err = show(table(rows)...)
	}
	for _, failure := range done.Failures {
		say("It can't restore " + failure)
	}
	say(fmt.Sprintf("Nothing was changed. It would restore %s and %s, with %s, replace %d of those files, and move %s to the trash.",
		several(done.Files, "file"), several(done.Dirs, "folder"), units.Size(done.Size), done.Replaced, several(done.Trashed, "path")))
	return err
}

func reportRestored(done history.Restored) {
	switch {
	case done.Dirs > 0:
		say(fmt.Sprintf("Restored %s in %s, with %s.", several(done.Files, "file"), several(done.Dirs, "folder"), units.Size(done.Size)))
	case done.Files > 0:
		say(fmt.Sprintf("Restored %s, with %s.", several(done.Files, "file"), units.Size(done.Size)))
	case done.Failed+done.Trashed == 0:
		say("There was nothing to restore: all that was there then is the same now.")
	}
	if done.Replaced > 0 {
		say(fmt.Sprintf("That replaced %s, which `p2pfs history` still has.", several(done.Replaced, "file")))
	}
	if done.Trashed > 0 {
		say(fmt.Sprintf("Moved %s to the trash.", several(done.Trashed, "newer path")))
	}
	for _, path := range done.Aside {
		say("What was in the way is now " + path)
	}
	for _, failure := range done.Failures {
		say("Not restored: " + failure)
	}
}

func snapshotCommand() *cobra.Command {
	var remove, deleted bool
	cmd := &cobra.Command{
		Use:     "snapshot [NAME]",
		Aliases: []string{"snapshots"},
		Short:   "Keep the volume's present state under a name, or list such states",
		Long: `Snapshot keeps the whole volume as it is now. Unlike history it never expires, and
lasts until its maker or an admin deletes it. Even then it can be used for the
retention time. It copies no data. Without NAME it lists the snapshots.`,
		Example: `  p2pfs snapshot before-upgrade
  p2pfs mount ~/then --at before-upgrade
  p2pfs snapshot before-upgrade --delete`,
		Args: func(cmd *cobra.Command, args []string) error {
			switch err := atMostOne("name", remove)(cmd, args); {
			case err != nil || len(args) == 0:
				return err
			case deleted:
				return errors.New("--deleted is for the list: leave out the name, or write --delete to delete it")
			case wantsJSON(cmd):
				return errors.New("--json is for the list: leave out the name")
			case !remove && (args[0] == "list" || args[0] == "ls"):
				return errors.New("to list the snapshots, leave out the name")
			}
			return history.CheckSnapshotName(args[0])
		},
		RunE: nodeAction(func(c *call) error {
			if len(c.args) == 0 {
				found, err := ask(c, control.Snapshots, control.SnapshotsRequest{Deleted: deleted})
				if warn(found.Warnings...); deleted {
					return deletedSnapshotList.print(c, found.Answer, err)
				}
				return snapshotList.print(c, found.Answer, err)
			}
			name := c.args[0]
			if remove {
				_, err := ask(c, control.DeleteSnapshot, name)
				return tell(fmt.Sprintf("Deleted the snapshot %q. What it kept stays for the retention time: see `p2pfs snapshot --deleted`.", name), err)
			}
			reply, err := ask(c, control.TakeSnapshot, name)
			warn(reply.Warnings...)
			return tell(fmt.Sprintf("Took the snapshot %q. `p2pfs mount` and `p2pfs restore` take its name after --at.", name), err)
		}),
	}
	cmd.Flags().BoolVar(&remove, "delete", false, "delete the snapshot")
	cmd.Flags().BoolVar(&deleted, "deleted", false, "list the deleted snapshots that are still kept")
	return withJSON(cmd)
}

var snapshotList = listing[history.Snapshot]{
	"There are no snapshots: `p2pfs snapshot NAME` takes one.", []string{"TAKEN", "BY", "NAME"},
	func(s history.Snapshot) []string { return []string{timeOr(s.Time, "-"), s.Writer, s.Name} },
}

var deletedSnapshotList = listing[history.Snapshot]{
	"No deleted snapshot is still kept.", []string{"TAKEN", "BY", "DELETED", "DELETED BY", "KEPT UNTIL", "NAME"},
	func(s history.Snapshot) []string {
		return []string{timeOr(s.Time, "-"), s.Writer, timeOr(s.Deleted, "-"), s.DeletedBy, timeOr(s.Expires, "-"), s.Name}
	},
}
