package main

import (
	"context"
	"encoding/json"
	"fmt"
	"path/filepath"
	"time"

	"github.com/spf13/cobra"

	"p2pfs/internal/daemon/control"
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
		RunE:    action(printChanges),
	})
}

func printChanges(c *call) (err error) {
	var request control.WatchRequest
	if len(c.args) > 0 {
		if request.Path, err = volumePath(c.args[0]); err != nil {
			return err
		}
	}
	if err := c.connect(); err != nil {
		return err
	}
	changes, err := control.Watch.Open(context.Background(), c.client, request, say)
	if err != nil {
		return err
	}
	defer changes.Close()
	for say("Watching. Press Ctrl-C to end."); ; {
		change, err := changes.Next()
		if err == nil && c.json {
			err = showChangeJSON(change)
		} else if err == nil {
			err = show(changeLine(change))
		}
		if err != nil {
			return err
		}
	}
}

func changeLine(c control.Change) string {
	what, slash := c.ShownPath, ""
	if c.Type == "directory" {
		slash = string(filepath.Separator)
	}
	switch c.Op {
	case watch.Rename:
		what = c.ShownFrom + slash + " -> " + what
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
