package main

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/spf13/cobra"

	"p2pfs/internal/daemon"
	"p2pfs/internal/daemon/control"
	"p2pfs/internal/daemon/home"
	"p2pfs/internal/errs"
	"p2pfs/internal/net/invite"
	"p2pfs/internal/node/search"
	"p2pfs/internal/pathfs"
)

// failure is an error from a command that was typed correctly. Every other error is wrong usage.
type failure struct{ error }

// call is one run of a command.
type call struct {
	home   home.Dir
	noHome error  // why home is empty; only under guestAction
	ticket string // a guest's, which takes the place of the home; likewise
	args   []string
	json   bool            // --json was given
	client *control.Client // nil until connect

	// These are for a command that starts a node if need be.
	ctx  context.Context // ends at a signal
	node *daemon.Attachment
	view *pathfs.FS // nil until files
}

// body is a command's RunE.
type body = func(*cobra.Command, []string) error

// action makes a command's body. A command without Args takes no arguments.
// If no node runs in the default home, but a guest's mount with the ticket in the environment does, the command is for that.
func action(run func(*call) error) body {
	return anyAction(func(c *call, homeGiven bool) error {
		if !homeGiven && (c.noHome != nil || !c.home.Locked()) {
			if dir := guestMount(); dir != "" {
				c.home, c.noHome = dir, nil
			}
		}
		if c.noHome != nil {
			return c.noHome
		}
		return run(c)
	})
}

// guestAction is action for a command that needs no home if the environment has a guest's ticket. --home overrides that.
func guestAction(run func(*call) error) body {
	return anyAction(func(c *call, homeGiven bool) (err error) {
		if !homeGiven {
			c.ticket, err = guestTicket(c.home)
		}
		if err != nil {
			return err
		}
		return run(c)
	})
}

func anyAction(run func(c *call, homeGiven bool) error) body {
	return func(cmd *cobra.Command, args []string) error {
		if cmd.Args == nil && len(args) > 0 {
			return fmt.Errorf("%s takes no arguments, only flags", cmd.Name())
		}
		flag := cmd.Flag("home")
		if flag.Changed && flag.Value.String() == "" {
			return errors.New("--home is empty: name a folder")
		}
		c := &call{ctx: context.Background(), args: args, json: wantsJSON(cmd)}
		c.home, c.noHome = home.Find(flag.Value.String())
		err := run(c, flag.Changed)
		if _, mistyped := errors.AsType[*search.Mistake](err); err == nil || mistyped {
			return err
		}
		return failure{err}
	}
}

// asking makes the body of a command that makes one request, which its flags may fill in. use gets the reply.
func asking[In, Out any](route control.Route[In, Out], request *In, use func(*call, Out) error) body {
	return action(func(c *call) error {
		reply, err := ask(c, route, *request)
		if err != nil {
			return err
		}
		return use(c, reply)
	})
}

func withJSON(cmd *cobra.Command) *cobra.Command {
	cmd.Flags().Bool("json", false, "print JSON")
	return cmd
}

func wantsJSON(cmd *cobra.Command) bool {
	wanted, _ := cmd.Flags().GetBool("json") // not every command has it
	return wanted
}

// connect finds the running node, once.
func (c *call) connect() (err error) {
	if c.noHome != nil {
		return c.noHome
	}
	for c.client == nil && err == nil {
		if c.client, err = control.Connect(c.home); err == nil && c.client.Temporary {
			if _, err = c.client.Hold(); errs.KindOf(err) == errs.Interrupted {
				c.client, err = nil, nil // it has begun to stop
			}
		}
	}
	return err
}

var none control.None

// ask makes a request of the running node, and passes its progress on to the user.
func ask[In, Out any](c *call, route control.Route[In, Out], in In) (out Out, err error) {
	if err := c.connect(); err != nil {
		return out, err
	}
	return route.Ask(c.client, in, say)
}

// print writes a result: as JSON if that was asked for, and else as the lines.
func (c *call) print(result any, lines ...string) error {
	if c.json {
		return showJSON(result)
	}
	return show(lines...)
}

// listing is how a list is shown to people.
type listing[T any] struct {
	empty  string // what to say instead of an empty table
	header []string
	row    func(T) []string
}

// print writes the items, unless getting them failed.
func (l listing[T]) print(c *call, items []T, err error) error {
	switch {
	case err != nil:
		return err
	case c.json:
		return showJSON(items)
	case len(items) == 0:
		return tell(l.empty, nil)
	}
	rows := [][]string{l.header}
	for _, item := range items {
		rows = append(rows, l.row(item))
	}
	return show(table(rows)...)
}

func oneFolder(cmd *cobra.Command, args []string) error {
	if len(args) != 1 || args[0] == "" {
		return fmt.Errorf("%s takes one folder; put quotes around a folder or ticket with spaces", cmd.Name())
	}
	if _, err := invite.ParseTicket(args[0]); err == nil {
		return errors.New("that is a ticket, and no folder: write `p2pfs mount DIR --join TICKET`")
	}
	return nil
}

// atMostOne allows one argument that isn't empty, and with needed wants it.
func atMostOne(what string, needed bool) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		if len(args) > 1 || needed && len(args) == 0 || slices.Contains(args, "") {
			return fmt.Errorf("%s takes one %s; put quotes around anything with spaces", cmd.Name(), what)
		}
		return nil
	}
}
