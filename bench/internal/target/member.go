//go:build linux

package target

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

func (m *Member) home() string { return m.in.path("%s", m.name) }

func (m *Member) args(more ...string) []string {
	return append([]string{m.in.env.P2PFS, "--home", m.home()}, more...)
}

// Run runs a short command of p2pfs, and returns its stdout.
func (m *Member) Run(ctx context.Context, args ...string) ([]byte, error) {
	return output(ctx, m.args(args...)...)
}

// Name is the member's key in Instance.Peaks.
func (m *Member) Name() string { return m.name }

// Command returns a command of p2pfs that may take long.
func (m *Member) Command(ctx context.Context, args ...string) *exec.Cmd {
	args = m.args(args...)
	return exec.CommandContext(ctx, args[0], args[1:]...)
}

// CPUTime returns what the nodes that run have used so far.
func (in *Instance) CPUTime() (sum time.Duration, err error) {
	for _, n := range in.nodes {
		const processClock = 2 // as in clock_getcpuclockid
		var used unix.Timespec
		if err := unix.ClockGettime(int32(^n.cmd.Process.Pid<<3|processClock), &used); err != nil {
			return 0, n.withLog(fmt.Errorf("can't read its CPU time: %w", err))
		}
		sum += time.Duration(used.Nano())
	}
	return sum, nil
}

// ask decodes what a command prints with --json.
func (m *Member) ask(ctx context.Context, command string, answer any) error {
	text, err := m.Run(ctx, command, "--json")
	return first(err, json.Unmarshal(text, answer))
}

// Sync returns once the member's writes are on every replica. It is strict: a
// warning means that something is still short of copies.
func (m *Member) Sync(ctx context.Context) error {
	said, err := m.Command(ctx, "sync", "--timeout", "10m").CombinedOutput()
	if err != nil || bytes.Contains(said, []byte("Warning")) {
		return m.withLog(fmt.Errorf("sync fell short: %.300q", said))
	}
	return nil
}

// Traffic is what a node has sent and received since it started.
type Traffic struct {
	Sent     int64 `json:"sent_bytes"`
	Received int64 `json:"received_bytes"`
}

// Traffic asks the node.
func (m *Member) Traffic(ctx context.Context) (t Traffic, err error) {
	err = m.ask(ctx, "status", &t)
	return t, err
}

// Drop ends a member that stores nothing, and deletes its home.
func (m *Member) Drop() error {
	m.end(syscall.SIGTERM, stopLimit)
	m.in.nodes = slices.DeleteFunc(m.in.nodes, func(n *Member) bool { return n == m })
	return os.RemoveAll(m.home())
}
