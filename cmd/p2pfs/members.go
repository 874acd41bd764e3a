package main

import (
	"errors"
	"fmt"
	"os"

	"github.com/mattn/go-isatty"
	"github.com/spf13/cobra"

	"p2pfs/internal/daemon/control"
	"p2pfs/internal/net/netaddr"
)

func leaveCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "leave",
		Short: "Hand this machine's data to the others, and take it out of the volume",
		Long: `Leave has the other members copy all that this machine holds or hasn't sent.
Then it unmounts, even if the folder is in use, ends the membership for good, and stops the node.
If it fails or is interrupted, the machine stays a member.`,
		Example: "  p2pfs leave",
		RunE: asking(control.Leave, &none, func(c *call, warning string) error {
			warn(warning)
			say(fmt.Sprintf("This machine has left the volume. Its home %s can be deleted, once any recovery.key in it is kept elsewhere.", c.home))
			_, err := c.client.Stop()
			return err
		}),
	}
}

func removeCommand() *cobra.Command {
	var request control.RemoveRequest
	var yes bool
	cmd := &cobra.Command{
		Use:   "remove MEMBER",
		Short: "Take another machine out of the volume, for good",
		Long: `Remove ends the membership of the machine with this name or ID, and the others
copy its share among themselves. Changes that it hadn't sent are lost, so prefer
p2pfs leave if that machine still runs. Only an admin can remove.

What is written afterwards has new keys, which that machine doesn't get. Members
that are offline cut it off as soon as they reach another member. If its home held the
recovery key, that is void too, and a new one is written into this machine's home.

It refuses if too few storing members are online. --force goes ahead with what
those have, which rescues a volume that has lost most of its machines. On a
terminal it asks first.`,
		Example: `  p2pfs remove old-laptop
  p2pfs remove nas --force`,
		Args: atMostOne("member's name or ID", true),
		RunE: action(func(c *call) error {
			request.Member = c.args[0]
			if request.Force && !yes && onTerminal() {
				if err := confirmRemoval(c, request.Member); err != nil {
					return err
				}
			}
			return tell(ask(c, control.Remove, request))
		}),
	}
	cmd.Flags().BoolVar(&request.Force, "force", false, "go ahead without a majority of the storing members")
	cmd.Flags().BoolVar(&yes, "yes", false, "don't ask before a removal by force")
	return cmd
}

func confirmRemoval(c *call, who string) error {
	status, err := ask(c, control.GetStatus, none)
	if err != nil {
		return err
	}
	state := ""
	for _, m := range status.Members {
		switch {
		case m.Self || m.Name != who && m.ID != who:
		case m.Online:
			state += m.Name + " is online, so `p2pfs leave` there would lose nothing. "
		default:
			state += fmt.Sprintf("%s is %s. ", m.Name, absence(m))
		}
	}
	if !confirm(fmt.Sprintf("%sThis removes %s for good, and gives up all that only it has.", state, who)) {
		return errors.New("nobody was removed: answer y, or add --yes")
	}
	return nil
}

func onTerminal() bool {
	return isatty.IsTerminal(os.Stdin.Fd()) || isatty.IsCygwinTerminal(os.Stdin.Fd())
}

func connectCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "connect HOST[:PORT]",
		Short: "Find the volume again, through a member at a new address",
		Long: `Connect contacts the member at HOST, and learns from it where the others are. It is
needed only if every member that this machine could reach has been replaced, or has
moved, while this machine was away.`,
		Example: "  p2pfs connect new-server.example.org",
		Args: func(_ *cobra.Command, args []string) error {
			if len(args) != 1 {
				return errors.New("connect takes one host")
			}
			_, err := netaddr.ParseHost(args[0])
			return err
		},
		RunE: action(func(c *call) error { return tell(ask(c, control.ConnectTo, c.args[0])) }),
	}
}
