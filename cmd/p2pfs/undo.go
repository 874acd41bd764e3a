package main

import (
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"p2pfs/internal/daemon/control"
	"p2pfs/internal/units"
	"p2pfs/internal/vfs/undo"
)

func undoCommand() *cobra.Command {
	var request undo.Request
	cmd := &cobra.Command{
		Use:   "undo --writer NAME --since TIME",
		Short: "Take back all that one member has changed since a time",
		Long: `Undo takes back what one member has changed, made, deleted or renamed since TIME,
and keeps everyone else's work. What it replaces stays in p2pfs history, and what
it removes goes to the trash. If it is interrupted, run it again.

If that machine may still do harm, run p2pfs remove first.`,
		Example: `  p2pfs undo --writer laptop --since "2h ago" --dry-run
  p2pfs undo --writer laptop --since "2026-12-24 18:00"`,
		PreRunE: func(*cobra.Command, []string) error {
			if request.Writer == "" || request.Since.IsZero() {
				return errors.New("undo needs both --writer and --since")
			}
			return nil
		},
		RunE: asking(control.Undo, &request, func(c *call, reply control.Warned[undo.Report]) error {
			warn(reply.Warnings...)
			done := reply.Answer
			err := c.print(done, undoLines(done)...)
			if !c.json {
				say(undoSummary(done))
			}
			if done.Failed > 0 {
				return errors.Join(err, fmt.Errorf("%s can't be taken back: try `p2pfs restore --at` with a snapshot", several(done.Failed, "path")))
			}
			return err
		}),
	}
	cmd.Flags().Var(nonEmpty(&request.Writer), "writer", "the member's `NAME` or ID; it may have been removed")
	cmd.Flags().Var(parsed(&request.Since, "", func(text string) (time.Time, error) { return units.ParseTime(text, time.Now()) }),
		"since", "a `TIME` like \"2026-12-24 18:00\" or \"2h ago\"")
	cmd.Flags().BoolVar(&request.DryRun, "dry-run", false, "only list what it would do")
	return withJSON(cmd)
}

// undoLines lists what a dry run would do, and after a real one only what needs a look.
func undoLines(done undo.Report) []string {
	rows := [][]string{{"RESULT", "PATH"}}
	for _, c := range done.Changes {
		if !done.DryRun && c.Detail == "" {
			break
		}
		if c.Path = typedPath(c.Path); c.From != "" {
			c.Path += ", from " + typedPath(c.From)
		}
		if c.Detail != "" {
			c.Path += " (" + c.Detail + ")"
		}
		rows = append(rows, []string{c.Action, c.Path})
	}
	if len(rows) == 1 {
		return nil
	}
	return table(rows)
}

func undoSummary(done undo.Report) string {
	since := units.LocalTime(done.Since)
	if done.Total() == 0 {
		return fmt.Sprintf("There is nothing of %s's to take back since %s.", done.Writer, since)
	}
	var parts []string
	for _, count := range []struct {
		n    int
		what string
	}{
		{done.Reverted, "reverted"}, {done.Restored, "restored"}, {done.Moved, "moved back"},
		{done.Removed, "moved to the trash"}, {done.Kept, "kept for the work of others"}, {done.Failed, "failed"},
	} {
		if count.n > 0 {
			parts = append(parts, fmt.Sprintf("%d %s", count.n, count.what))
		}
	}
	if !done.DryRun {
		return fmt.Sprintf("Took back %s's changes since %s: %s.", done.Writer, since, strings.Join(parts, ", "))
	}
	summary := fmt.Sprintf("Nothing was changed. Taking back %s's changes since %s would leave %s.", done.Writer, since, strings.Join(parts, ", "))
	if len(done.Changes) < done.Total() {
		summary += fmt.Sprintf(" The first %d are listed.", len(done.Changes))
	}
	return summary
}
