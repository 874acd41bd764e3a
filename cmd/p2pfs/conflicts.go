package main

import (
	"errors"
	"strings"

	"github.com/spf13/cobra"

	"p2pfs/internal/daemon/control"
	"p2pfs/internal/vfs/conflict"
)

func conflictsCommand() *cobra.Command {
	return withJSON(&cobra.Command{
		Use:   "conflicts",
		Short: "List the copies that concurrent edits left",
		Long: `When two machines change a file at once, the later version keeps the name and the
other stays beside it as a copy. Conflicts lists those copies, with who wrote each
and when. Take a copy off the list with p2pfs settle, or rename or delete it.

A git repository is listed once, with the branch that has the other machine's commits.`,
		Example: `  p2pfs conflicts
  p2pfs conflicts --json | jq -r '.[].path'`,
		RunE: nodeAction(func(c *call) error {
			found, err := ask(c, control.Conflicts, none)
			if err := conflictList.print(c, found, err); err != nil || c.json {
				return err
			}
			for _, each := range found {
				explainRepository(each)
			}
			return nil
		}),
	})
}

var conflictList = listing[control.Conflict]{"There are no conflict copies.", []string{"WRITTEN", "BY", "PATH"}, func(c control.Conflict) []string {
	return []string{timeOr(c.Time, "-"), c.Writer, typedPath(exact(c.Path, c.PathBytes))}
}}

// explainRepository says how to end a conflict that stands for a git repository.
func explainRepository(c control.Conflict) {
	if len(c.Branches) > 0 {
		say("The git repository " + typedPath(c.Repository) + " has another machine's commits on: " + strings.Join(c.Branches, ", "))
		say("Merge each in a work tree with: git add -A && git merge --autostash BRANCH && git branch -d BRANCH")
	}
	if len(c.Files) > 0 {
		say("The git directory of " + typedPath(c.Repository) + " has the conflict copies: " + strings.Join(c.Files, ", "))
	}
}

func settleCommand() *cobra.Command {
	var request control.SettleRequest
	cmd := &cobra.Command{
		Use:   "settle COPY --keep current|copy|both",
		Short: "End a conflict, and lose neither version",
		Long: `Settle takes a copy that p2pfs conflicts lists. With --keep current, the copy goes
to the trash. With --keep copy it takes the file's name, and what had that stays in
p2pfs history. With --keep both, ".conflict-" in its name becomes ".from-".`,
		Example: "  p2pfs settle ~/shared/plan.conflict-laptop-20261225-180000.txt --keep copy",
		Args: func(cmd *cobra.Command, args []string) error {
			if err := atMostOne("conflict copy", true)(cmd, args); err != nil || request.Keep != "" {
				return err
			}
			return errors.New("say what to keep, with --keep current, --keep copy or --keep both")
		},
		RunE: nodeAction(func(c *call) (err error) {
			if request.Path, err = volumePath(c, c.args[0]); err != nil {
				return err
			}
			kept, err := ask(c, control.Settle, request)
			return tell(map[string]string{
				conflict.KeepCurrent: "The copy is in `p2pfs trash`. Kept ",
				conflict.KeepCopy:    "What had the name is in `p2pfs history`. The copy is now ",
				conflict.KeepBoth:    "The copy is now ",
			}[request.Keep]+string(kept), err)
		}),
	}
	cmd.Flags().Var(choice(&request.Keep, conflict.KeepCurrent, conflict.KeepCopy, conflict.KeepBoth), "keep", "`WHICH` version stays: current, copy or both")
	return cmd
}
