//go:build linux

package target

import (
	"context"
	"encoding/json"
	"errors"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"

	"p2pfs/bench/internal/work"
)

// roleVar tells the harness's binary that it was started as one of its own parts.
const roleVar = "P2PFS_BENCH_ROLE"

// Play does the job that this process was started for, if the harness started it.
func Play() (played bool, err error) {
	switch os.Getenv(roleVar) {
	case "agent":
		return true, work.Serve(os.Stdin, os.Stdout)
	case "loopback":
		return true, serveLoopback(os.Args[1], os.Args[2])
	case "guest":
		return true, guestInit()
	}
	return false, nil
}

func (in *Instance) self(role string, args ...string) *exec.Cmd {
	cmd := exec.Command(in.env.Self, args...)
	cmd.Env = append(os.Environ(), roleVar+"="+role)
	return cmd
}

// Client is one user of a file system: a process that does one request at a time.
type Client struct {
	// Sync returns once the client's writes are on every replica. Only p2pfs has it.
	Sync     func(context.Context) error
	root     string
	process  *process
	requests io.Writer
	replies  *json.Decoder
}

// agent starts a client on the host.
func (in *Instance) agent(root string) (*Client, error) {
	cmd := in.self("agent")
	requests, err := cmd.StdinPipe()
	if err != nil {
		return nil, err
	}
	replies, err := cmd.StdoutPipe()
	if err != nil {
		return nil, err
	}
	p, err := in.spawn("the client", cmd, syscall.SIGKILL)
	return &Client{root: root, process: p, requests: requests, replies: json.NewDecoder(replies)}, err
}

// Do does a request whose Dir is relative to the top of the file system.
// A client whose request was cut short by ctx is of no further use.
func (c *Client) Do(ctx context.Context, request work.Request) (work.Reply, error) {
	request.Dir = filepath.Join(c.root, request.Dir)
	var reply work.Reply
	done := make(chan error, 1)
	go func() { done <- first(json.NewEncoder(c.requests).Encode(request), c.replies.Decode(&reply)) }()
	select {
	case <-ctx.Done():
		return work.Reply{}, context.Cause(ctx)
	case err := <-done:
		if err != nil {
			return reply, c.process.blame(err)
		}
	}
	if reply.Error != "" {
		return reply, errors.New(reply.Error)
	}
	return reply, nil
}
