package main

import (
	"errors"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"p2pfs/internal/daemon"
	"p2pfs/internal/daemon/control"
	"p2pfs/internal/daemon/home"
	"p2pfs/internal/errs"
	"p2pfs/internal/mount"
)

func syncCommand() *cobra.Command {
	timeout := time.Minute
	cmd := &cobra.Command{
		Use:   "sync",
		Short: "Wait until this machine's data is on the others too",
		Long: `Sync returns once this node has caught up, and all that it wrote or holds is on
every replica that is online and has room. It tries until the timeout, and then
exits with 1 if some of that data is nowhere else.`,
		Example: `  p2pfs sync && p2pfs stop
  p2pfs sync --timeout 2h`,
		RunE: action(func(c *call) error {
			warning, err := ask(c, control.Sync.Plus(timeout), timeout)
			warn(warning)
			return err
		}),
	}
	cmd.Flags().Var(duration(&timeout, time.Millisecond), "timeout", "give up after this `DURATION`")
	return cmd
}

func unmountCommand() *cobra.Command {
	var request control.UnmountRequest
	var unseal bool
	cmd := &cobra.Command{
		Use:     "unmount DIR",
		Aliases: []string{"umount"},
		Short:   "Take one mount away, and leave the node running",
		Long: `Unmount takes one mount away. It also clears the mount of a node that was killed.
A guest ends with its mount, and leaves an ordinary folder.

A member's folder stays sealed: a save into it fails, instead of going to the local
disk. --unseal makes it an ordinary folder again, also if it isn't mounted.`,
		Example: `  p2pfs unmount ~/shared
  p2pfs unmount ~/shared --unseal && rmdir ~/shared`,
		Args: oneFolder,
		RunE: anyAction(func(c *call, _ bool) (err error) {
			if request.Dir, err = home.Resolve(c.args[0]); err != nil {
				return err
			}
			guest, isGuest := home.GuestMounts()[request.Dir]
			if isGuest {
				c.home, c.noHome = guest, nil
			}
			note, err := ask(c, control.Unmount, request)
			switch {
			case isGuest && err == nil:
				c.client.AwaitExit()
			case errors.Is(err, control.ErrNoNode), c.client == nil && mount.Dead(request.Dir):
				note, err = daemon.ClearDeadMount(c.home, request.Dir)
			}
			home.ClearDeadGuests()
			err = tell(note, err)
			if !unseal || err != nil && errs.KindOf(err) != errs.NotExist {
				return err
			}
			return tell(fmt.Sprintf("%s is an ordinary folder again.", request.Dir), mount.Unseal(request.Dir, mount.AnyOwner))
		}),
	}
	cmd.Flags().BoolVar(&request.Force, "force", false, "unmount even if programs are using the folder")
	cmd.Flags().BoolVar(&unseal, "unseal", false, "let the unmounted folder be written to and removed")
	return cmd
}

func stopCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "stop",
		Short: "Save open files, unmount and end the node",
		Long: `Stop saves what programs have written, unmounts, and returns once the node's process
has gone. Changes that can't be sent stay on this machine, and are sent after the next
start. Ctrl-C and SIGTERM do the same.

Nothing can be saved into the folder while it is unmounted: see p2pfs unmount --help.`,
		Example: "  p2pfs stop",
		RunE: action(func(c *call) error {
			if err := c.connect(); errors.Is(err, control.ErrNoNode) {
				return tell(fmt.Sprintf("No node is running in the home %s.", c.home), nil)
			} else if err != nil {
				return err
			}
			warning, err := c.client.Stop()
			warn(warning)
			return err
		}),
	}
}

func pauseCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "pause",
		Short: "Go offline on purpose, for a metered or flaky link",
		Long: `Pause takes the node offline until p2pfs resume, across restarts too. Files that
this machine has stay usable, and changes wait here and merge later.`,
		Example: "  p2pfs sync && p2pfs pause",
		RunE:    action(func(c *call) error { return tell(ask(c, control.Pause, none)) }),
	}
}

func resumeCommand() *cobra.Command {
	return &cobra.Command{
		Use:     "resume",
		Short:   "Go online again after a pause",
		Example: "  p2pfs resume && p2pfs sync && p2pfs conflicts",
		RunE:    action(func(c *call) error { return tell(ask(c, control.Resume, none)) }),
	}
}

func uiCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "ui",
		Short: "Print the address of the status page",
		Long: `Ui has the node serve a page on 127.0.0.1, and prints its address. The page shows
how the volume is, and its files, history, trash and conflicts. The address holds
a token: whoever has it on this machine can do all that the page can. It works
until the node stops, or until p2pfs ui --stop.`,
		Example: `  p2pfs ui
  p2pfs ui --stop`,
	}
	stop := cmd.Flags().Bool("stop", false, "stop serving the page, and make its address invalid")
	cmd.RunE = action(func(c *call) error {
		if *stop {
			wasOpen, err := ask(c, control.ClosePage, none)
			if !wasOpen {
				return tell("The page wasn't being served.", err)
			}
			return tell("The page is closed, and its address no longer works.", err)
		}
		url, err := ask(c, control.OpenPage, none)
		if err != nil {
			return err
		}
		return show(url)
	})
	return cmd
}
