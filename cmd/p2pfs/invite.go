package main

import (
	"cmp"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"p2pfs/internal/daemon"
	"p2pfs/internal/daemon/control"
	"p2pfs/internal/member"
	"p2pfs/internal/net/invite"
	"p2pfs/internal/net/netaddr"
	"p2pfs/internal/node"
	"p2pfs/internal/units"
)

// inviter is the flags of invite.
type inviter struct {
	control.InviteRequest
	guest, list, revoke bool
	name                string
}

func inviteCommand() *cobra.Command {
	i := inviter{InviteRequest: control.InviteRequest{ValidFor: 24 * time.Hour}}
	cmd := &cobra.Command{
		Use:   "invite",
		Short: "Print a ticket that lets one more machine join, or guests in",
		Long: `Invite prints a ticket, which works once. Whoever has it can join, so send it
privately. This node must be running when the ticket is used. The new machine must
be able to connect to it, or to a member that it is connected to. If only the new
machine accepts connections, as when a laptop invites a server, name it with --to.

A reader reads files, and a writer also changes them. An admin also invites and
removes members. A storage member holds encrypted replicas, and can't read them.

A ticket from --guest works any number of times, also at once, until it expires or is
revoked. With it in P2PFS_TICKET, a mount or a file command needs no home, stores
nothing and doesn't become a member. This node needn't be running then.`,
		Example: `  p2pfs invite
  p2pfs invite --role storage --expires 10m | ssh nas p2pfs serve --join - --background
  p2pfs invite --role storage --to vps.example.org | ssh vps.example.org p2pfs serve --join - --background
  p2pfs invite --guest --role writer --name ci --expires 90d
  p2pfs invite --revoke ci`,
		Args: i.check,
		RunE: action(i.run),
	}
	flags := cmd.Flags()
	flags.Var(choice(&i.Role, "admin", "writer", "reader", "storage"), "role",
		"the `ROLE`: admin, writer, reader or storage (default writer, and for guests reader)")
	flags.Var(value{set: func(text string) error {
		_, err := netaddr.ParseHost(text)
		i.To = text
		return err
	}}, "to", "connect to the new machine at this `HOST` or HOST:PORT, where it waits")
	flags.Var(duration(&i.ValidFor, time.Second), "expires", "the ticket works for this `DURATION`")
	flags.BoolVar(&i.guest, "guest", false, "make a ticket for guests, which works any number of times")
	flags.Var(name(&i.name), "name", "the `NAME` of a guest ticket, which history shows as the writer")
	flags.BoolVar(&i.list, "list", false, "list the guest tickets")
	flags.BoolVar(&i.revoke, "revoke", false, "end the guest ticket that the argument gives: its name, its ID, itself, or - for stdin")
	return withJSON(cmd)
}

// check refuses flags and arguments that don't go together.
func (i *inviter) check(cmd *cobra.Command, args []string) error {
	given := cmd.Flags().Changed
	switch {
	case i.list && i.revoke, (i.list || i.revoke) && (given("role") || given("to") || given("expires") || given("name")):
		return errors.New("--list and --revoke make no ticket, and go with no flag that describes one, nor with each other")
	case wantsJSON(cmd) && !i.list:
		return errors.New("--json goes only with --list")
	case i.revoke:
		return atMostOne("guest ticket to revoke", false)(cmd, args)
	case len(args) > 0:
		return errors.New("invite takes no arguments, only flags")
	case given("name") && !i.guest:
		return errors.New("--name goes with --guest: a member names itself, with `p2pfs mount --name`")
	case i.guest && given("to"):
		return errors.New("--to doesn't go with --guest, as a guest accepts no connections")
	case i.guest && (i.Role == "admin" || i.Role == "storage"):
		return errors.New("a guest's --role is reader or writer")
	}
	return nil
}

func (i *inviter) run(c *call) error {
	switch {
	case i.list:
		tickets, err := ask(c, control.GuestTickets, none)
		return guestTickets.print(c, tickets, err)
	case i.revoke:
		which, err := ticketToRevoke(strings.Join(c.args, ""))
		if err != nil {
			return err
		}
		return tell(ask(c, control.Revoke, which))
	case i.guest:
		return i.inviteGuests(c)
	}
	i.Role = cmp.Or(i.Role, "writer")
	ticket, err := ask(c, control.Invite, i.InviteRequest)
	if err != nil {
		return err
	}
	if i.To != "" {
		say(fmt.Sprintf("This node now dials %s until the ticket is used there, with `p2pfs serve --join TICKET` or `p2pfs mount DIR --join TICKET`.", i.To))
	}
	say(fmt.Sprintf("This ticket lets one machine join as %s, until %s.", i.Role, units.LocalTime(time.Now().Add(i.ValidFor))))
	return show(ticket)
}

func (i *inviter) inviteGuests(c *call) error {
	role, err := member.ParseRole(cmp.Or(i.Role, "reader"))
	if err != nil {
		return err
	}
	reply, err := ask(c, control.InviteGuest, control.GuestRequest{Role: role, ValidFor: i.ValidFor, Name: strings.TrimSpace(i.name)})
	if err != nil {
		return err
	}
	warn(reply.Warnings...)
	say(fmt.Sprintf("This ticket, %s, lets in any number of guests as %ss, until %s or `p2pfs invite --revoke`. Keep it secret, and set %s to it.",
		reply.Answer.Name, role, units.LocalTime(reply.Answer.Expires), daemon.TicketVariable))
	return show(reply.Answer.Ticket)
}

// ticketToRevoke returns the ID of a ticket, and any other argument as it is.
func ticketToRevoke(arg string) (which string, err error) {
	if arg == "-" {
		if arg, err = readStdin("ticket"); err != nil {
			return "", err
		}
	} else if !holdsSecret(arg) {
		return arg, nil
	}
	ticket, err := invite.ParseTicket(arg)
	if err == nil && !ticket.Guest {
		err = errors.New("that is a ticket for a member, which ends when it is used or expires: only a guest ticket can be revoked")
	}
	return ticket.Key().ID().String(), err
}

var guestTickets = listing[node.GuestTicket]{
	empty:  "The volume has no guest tickets. `p2pfs invite --guest` makes one.",
	header: []string{"NAME", "ROLE", "EXPIRES", "GUESTS", "INVITER", "ID"},
	row: func(t node.GuestTicket) []string {
		return []string{t.Name, t.Role, timeOr(t.Expires, ""), strconv.Itoa(t.Guests), t.Inviter, t.ID}
	},
}
