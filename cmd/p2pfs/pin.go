package main

import (
	"fmt"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"p2pfs/internal/daemon/control"
	"p2pfs/internal/units"
)

func pinCommand() *cobra.Command {
	return withJSON(&cobra.Command{
		Use:   "pin PATH",
		Short: "Keep a file or folder on this machine, for use offline",
		Long: `Pin fetches all that is under PATH, and returns once it is here. From then on the
node keeps it up to date and never drops it, so it can be read and changed with
no other member online. What is pinned counts against --cache-size.`,
		Example: `  p2pfs pin ~/shared/thesis
  p2pfs sync && p2pfs pause`,
		Args: atMostOne("path", true),
		RunE: nodeAction(func(c *call) error {
			p, err := askAboutTarget(c, control.Pin)
			if err != nil {
				return err
			}
			return c.print(p, fmt.Sprintf("Pinned %s (files: %d, %s).", p.Path, p.Files, units.Size(p.Bytes)))
		}),
	})
}

func unpinCommand() *cobra.Command {
	return &cobra.Command{
		Use:     "unpin PATH",
		Short:   "Let a pinned file or folder be dropped from the cache again",
		Example: "  p2pfs unpin ~/shared/thesis",
		Args:    atMostOne("path", true),
		RunE: nodeAction(func(c *call) error {
			_, err := askAboutTarget(c, control.Unpin)
			return tell("Unpinned. No file was changed.", err)
		}),
	}
}

func pinsCommand() *cobra.Command {
	return withJSON(&cobra.Command{
		Use:     "pins",
		Short:   "List what is pinned on this machine, and whether it is up to date",
		Example: `  p2pfs pins --json | jq -r '.[] | select(.state != "current") | .path'`,
		RunE: nodeAction(func(c *call) error {
			found, err := ask(c, control.Pins, none)
			return pinList.print(c, found, err)
		}),
	})
}

var pinList = listing[control.Pinned]{
	"Nothing is pinned: `p2pfs pin PATH` keeps a file or folder on this machine.", []string{"STATE", "FILES", "SIZE", "CHECKED", "PATH"},
	func(p control.Pinned) []string {
		return []string{strings.ReplaceAll(string(p.State), "_", " "), strconv.Itoa(p.Files), units.Size(p.Bytes), timeOr(p.Checked, "never"), typedPath(p.Path)}
	},
}
