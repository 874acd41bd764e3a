package main

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"p2pfs/internal/daemon/control"
	"p2pfs/internal/node"
	"p2pfs/internal/units"
)

func statusCommand() *cobra.Command {
	return withJSON(&cobra.Command{
		Use:   "status",
		Short: "Say whether this machine can be switched off, and how the volume is",
		Example: `  p2pfs status
  p2pfs status --json | jq .safe_to_switch_off`,
		RunE: asking(control.GetStatus, &none, func(c *call, s control.Status) error { return c.print(s, statusLines(s)...) }),
	})
}

func membersCommand() *cobra.Command {
	return withJSON(&cobra.Command{
		Use:   "members",
		Short: "List the volume's members",
		Example: `  p2pfs members
  p2pfs members --json | jq -r '.[] | select(.online) | .name'`,
		RunE: asking(control.GetStatus, &none, func(c *call, s control.Status) error { return c.print(s.Members, memberLines(s.Members)...) }),
	})
}

func statusLines(s control.Status) []string {
	state := ""
	if s.Paused {
		state = ", paused until `p2pfs resume`"
	} else if s.Degraded {
		state = ", degraded"
	}
	online := 0
	for _, m := range s.Members {
		if m.Online {
			online++
		}
	}
	rows := [][]string{
		{"Volume:", fmt.Sprintf("%s (%d replicas, %s placement)", s.Volume, s.Replicas, s.Placement)},
		{"Node:", fmt.Sprintf("%s (%s, process %d)", s.Name, s.Role, s.PID)},
		{"Members:", fmt.Sprintf("%d of %d online%s", online, len(s.Members), state)},
	}
	rows = append(rows, memberRows(s.Members)...)
	rows = append(rows, [][]string{
		{"Unreachable:", fmt.Sprintf("%.3g%% of the data", 100*s.Unreachable)},
		{"To do:", fmt.Sprintf("files to send: %d, blocks short of copies: %d, conflicts: %d", s.PendingWrites, s.UnderReplicated, s.Conflicts)},
		{"Disk:", fmt.Sprintf("%s stored, %s cached", units.Size(s.StoredBytes), units.Size(s.CachedBytes))},
		{"Network:", fmt.Sprintf("%s sent, %s received", units.Size(s.SentBytes), units.Size(s.ReceivedBytes))},
		{"Listening:", strings.Join(s.Listen, " ")},
	}...)
	if s.Metrics != "" {
		rows = append(rows, []string{"Metrics:", s.Metrics})
	}
	if w := s.WebDAV; w != nil {
		text := cmp.Or(w.URL, "not running")
		if w.ReadOnly {
			text += ", read-only"
		}
		rows = append(rows, []string{"WebDAV:", text + ", " + several(w.Links, "share link")})
	}
	if s.PinnedBytes > 0 {
		rows = append(rows, []string{"Pinned:", units.Size(s.PinnedBytes) + " of the cache's room"})
	}
	if !s.Leases {
		rows = append(rows, []string{"Leases:", "off"})
	}
	for _, text := range s.Errors {
		rows = append(rows, []string{"Write error:", text})
	}
	for _, m := range s.Mounts {
		how := m.Consistency
		if m.ReadOnly {
			how += ", read-only"
		}
		if !m.At.IsZero() {
			how = m.At.String() + ", read-only"
		}
		rows = append(rows, []string{"Mounted:", fmt.Sprintf("%s (%s)", m.Dir, how)})
	}
	lines := []string{s.Verdict}
	for _, e := range s.KeyEvents {
		lines = append(lines, e.Text)
	}
	return slices.Concat(lines, s.Advice, []string{""}, table(rows))
}

// connection says how a member that is online is reached.
func connection(m node.MemberStatus) string {
	text := fmt.Sprintf("%.1f ms", m.RoundTripMS)
	if m.Relay != "" {
		return text + ", relayed by " + m.Relay
	} else if m.Connection != "" {
		return text + ", " + m.Connection
	}
	return text
}

// absence describes a member that is offline.
func absence(m node.MemberStatus) string {
	text := "offline"
	switch m.OtherRelease {
	case "older":
		text = "runs an older release (upgrade it)"
	case "newer":
		text = "runs a newer release (upgrade this machine)"
	}
	if m.Replaced {
		text += " and replaced"
	}
	if !m.LastInSync.IsZero() {
		text += ", last in sync " + units.Time(m.LastInSync.Local())
	}
	if m.Unsent {
		text += ", may have unsent changes"
	}
	return text
}

func memberRows(members []node.MemberStatus) (rows [][]string) {
	const most = 24
	for _, m := range members {
		switch {
		case m.Self:
		case len(rows) == most:
			return append(rows, []string{"", "and more: see `p2pfs members`"})
		case m.Online:
			rows = append(rows, []string{"", m.Name + ": " + connection(m)})
		default:
			rows = append(rows, []string{"", m.Name + ": " + absence(m)})
		}
	}
	return rows
}

func memberLines(members []node.MemberStatus) []string {
	rows := [][]string{{"NAME", "ROLE", "STATE", "STORES", "ID"}}
	for _, m := range members {
		state, stores := absence(m), "nothing"
		if m.Self {
			state = "this node"
		} else if m.Online {
			state = "online, " + connection(m)
		}
		if m.Refilling && m.Online {
			state += ", refilling"
		}
		if m.Placed && !m.Online && m.StoredBytes == 0 {
			stores = "up to " + units.Size(m.StoreSize)
		} else if m.Placed {
			stores = units.Size(m.StoredBytes) + " of " + units.Size(m.StoreSize)
		} else if m.StoreSize > 0 && !m.Replaced {
			stores = "not placed yet"
		}
		rows = append(rows, []string{m.Name, m.Role, state, stores, m.ID})
	}
	return table(rows)
}
