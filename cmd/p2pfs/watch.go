package main

import (
	"cmp"
	"encoding/json"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"p2pfs/internal/daemon/control"
	"p2pfs/internal/errs"
	"p2pfs/internal/node/watch"
)

func watchCommand() *cobra.Command {
	return withJSON(&cobra.Command{
		Use:   "watch [PATH]",
		Short: "Print changes as they are made, on any machine",
		Long: `Watch prints each create, save, rename, delete and change of attributes, in the
whole volume or below PATH, with who made it. It runs until you press Ctrl-C.
Changes that are made close together may show as one. A line that says "missed"
means that some are left out or held up. With --json each line is one object.`,
		Example: "  p2pfs watch\n  p2pfs watch ~/shared/inbox --json",
		Args:    atMostOne("path", false),
		RunE:    attached(watchChanges),
	})
}

// watchChanges never ends, so it keeps no other command's node running. When one stops, it goes on with the next.
func watchChanges(c *call) (err error) {
	var request control.WatchRequest
	if len(c.args) > 0 {
		if request.Path, err = volumePath(c, c.args[0]); err != nil {
			return err
		}
	}
	for first := true; ; first = false {
		changes, err := control.Watch.Open(c.ctx, c.client, request, say)
		if err != nil {
			return err
		}
		borrowed := c.node.Borrowed()
		if borrowed {
			_ = detach(c) // that fails only for a node of this process
		}
		if first {
			say("Watching. Press Ctrl-C to end.")
		} else {
			top := cmp.Or(string(request.Path), control.VolumeTop)
			err = printChange(c, control.Change{Event: watch.Event{Op: watch.Missed, Time: time.Now(), Reason: "the node has started again"}, ShownPath: top})
		}
		for err == nil {
			var change control.Change
			if change, err = changes.Next(); err == nil {
				err = printChange(c, change)
			}
		}
		if changes.Close(); !borrowed || errs.KindOf(err) != errs.Interrupted && errs.KindOf(err) != errs.Unreachable || c.ctx.Err() != nil {
			return err
		} else if err := attach(c); err != nil {
			return err
		}
	}
}

func printChange(c *call, change control.Change) error {
	if c.json {
		return showChangeJSON(change)
	}
	return show(changeLine(change))
}

func changeLine(c control.Change) string {
	what, slash := typedPath(c.ShownPath), ""
	if c.Type == "directory" {
		slash = separatorIn(c.ShownPath)
	}
	switch c.Op {
	case watch.Rename:
		what = typedPath(c.ShownFrom) + slash + " -> " + what
	case watch.Missed:
		c.Writer, what = "-", what+": "+c.Reason
	}
	return fmt.Sprintf("%s  %-10s  %s  %s%s", timeOr(c.Time, "-"), c.Op, c.Writer, what, slash)
}

func showChangeJSON(c control.Change) error {
	line, err := json.Marshal(struct {
		Event      watch.Op  `json:"event"`
		Path       string    `json:"path"`
		VolumePath string    `json:"volume_path"`
		PathBytes  []byte    `json:"path_bytes,omitempty"`
		From       string    `json:"from,omitempty"`
		VolumeFrom string    `json:"volume_from,omitempty"`
		FromBytes  []byte    `json:"from_bytes,omitempty"`
		Type       string    `json:"type,omitempty"`
		Writer     string    `json:"writer,omitempty"`
		Time       time.Time `json:"time"`
		Reason     string    `json:"reason,omitempty"`
	}{c.Op, c.ShownPath, c.Path, control.PathBytes(c.ShownPath), c.ShownFrom, c.From, control.PathBytes(c.ShownFrom), c.Type, c.Writer, c.Time, c.Reason})
	if err == nil {
		_, err = fmt.Println(plainJSON(string(line)))
	}
	return err
}
