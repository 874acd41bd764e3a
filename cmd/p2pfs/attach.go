package main

import (
	"cmp"
	"context"
	"os"
	"time"

	"p2pfs/internal/daemon"
	"p2pfs/internal/pathfs"
	"p2pfs/internal/syncutil"
)

const (
	// cleanUpTime is how long an interrupted command gets to end. One that waits for a pipe never does.
	cleanUpTime = 3 * time.Second
	// quietWait is how long a command waits for those that use its node before it says so.
	quietWait = 2 * time.Second
)

// attached makes the body of a command that runs a node for as long as it needs one, if none is running.
// With a guest's ticket, that is a guest, unless one has a mount already.
func attached(run func(*call) error) body {
	return guestAction(func(c *call) (err error) {
		if c.ticket != "" {
			c.home = guestMount()
		} else if c.noHome != nil {
			return c.noHome
		}
		c.noHome = nil
		var stop func()
		c.ctx, stop = untilSignal()
		defer stop()
		done := make(chan error, 1)
		go func() {
			err := attach(c)
			if err == nil {
				err = run(c)
			}
			done <- err
		}()
		select {
		case err = <-done:
		case <-c.ctx.Done():
			select {
			case err = <-done:
			case <-time.After(cleanUpTime):
			}
		}
		err = cmp.Or(context.Cause(c.ctx), err)
		stopping := detach(c)
		return cmp.Or(err, stopping)
	})
}

func attach(c *call) (err error) {
	opts := daemon.Options{Home: c.home, NoCreate: true}
	if c.home == "" {
		opts.Ticket = c.ticket
	}
	if c.node, err = daemon.Attach(c.ctx, opts, daemon.Output{Notice: say}); err == nil {
		c.client = c.node.Client
	}
	return err
}

// detach lets go of the node. If that runs in this process, it returns when the node has stopped.
func detach(c *call) error {
	node := c.node
	if node == nil {
		return nil
	} else if c.view != nil {
		_ = c.view.Close() // it has no file open for writing
	}
	c.node, c.view = nil, nil
	ctx, stop := untilSignal()
	defer stop()
	warning, err := node.Close(ctx, func(running context.Context) {
		// The others may be at the far ends of these.
		go func() { _, _ = os.Stdout.Close(), os.Stdin.Close() }()
		if syncutil.Sleep(running, quietWait) == nil {
			say("This command has ended, but others are using the node that it has started. It exits when they have.")
		}
	})
	warn(warning)
	return err
}

// files returns the command's view of the volume.
func files(c *call) (_ *pathfs.FS, err error) {
	if err = c.connect(); err == nil && c.view == nil {
		c.view, err = c.client.Files(c.ctx, pathfs.Options{})
	}
	return c.view, err
}
