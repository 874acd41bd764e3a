package daemon

import (
	"cmp"
	"context"
	"crypto/rand"
	"fmt"
	"time"

	"p2pfs/internal/daemon/control"
	"p2pfs/internal/daemon/home"
	"p2pfs/internal/errs"
	"p2pfs/internal/member"
	"p2pfs/internal/net/invite"
	"p2pfs/internal/node"
	"p2pfs/internal/store"
	"p2pfs/internal/syncutil"
	"p2pfs/internal/units"
)

// TicketVariable is the environment variable from which commands take a guest's ticket.
const TicketVariable = "P2PFS_TICKET"

// guestCacheSize is small, as the temporary folder may be in memory.
const guestCacheSize = 256 << 20 // bytes

// checkKindOfTicket refuses a guest's ticket for a home, and any other for none.
func checkKindOfTicket(dir home.Dir, ticket *invite.Ticket) error {
	switch guest := ticket != nil && ticket.Guest; {
	case dir != "" && guest:
		return errs.New(errs.Invalid, "this is a guest's ticket, with which no machine joins: put it into %s, and leave out --join and --home", TicketVariable)
	case dir == "" && !guest:
		return errs.New(errs.Invalid, "%s needs a ticket from `p2pfs invite --guest`; one for a member is used with `p2pfs mount DIR --join TICKET`", TicketVariable)
	}
	return nil
}

// guestFlags returns the flags of a guest, which listens nowhere and stores nothing.
func guestFlags(given home.Flags, dir home.Dir) (f home.Flags, ignored string, err error) {
	if given.StoreSize != nil && *given.StoreSize > 0 {
		return f, "", errs.New(errs.Invalid, "a guest stores nothing: leave out --store-size, or unset %s", TicketVariable)
	}
	f = home.Flags{CacheSize: given.CacheSize, Consistency: given.Consistency, Leases: given.Leases, Metrics: given.Metrics}
	given.StoreSize = nil
	ignored = given.Difference(f)
	free, err := freeSpace(string(dir))
	return withDefaults(f.Over(home.Flags{StoreSize: new(int64(0)), CacheSize: new(min(guestCacheSize, free/10)), ShareCache: new(false)})), ignored, err
}

// visit gives a guest a key for this run, a store and the volume's records.
func (d *daemon) visit(ticket invite.Ticket) (err error) {
	if d.self, err = member.NewIdentity(rand.Reader); err != nil {
		return err
	}
	st, err := store.Open(d.home.Store())
	if err != nil {
		return fmt.Errorf("can't make a guest's temporary store (%w): set TMPDIR to a folder with more room", err)
	}
	d.store = st
	if d.roster, err = member.OpenRoster(st, ticket.Volume); err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(d.life, joinTimeout)
	defer cancel()
	return invite.Visit(ctx, d.self, ticket, d.roster, st)
}

// checkAdmitted fails if a guest that has started can do nothing.
func (d *daemon) checkAdmitted() error {
	if d.member().Removed {
		return d.roster.Guests().Check(d.guest.ID())
	}
	for _, p := range d.node.DHT.Peers() {
		if p.Placed && p.Online {
			return nil
		}
	}
	return cmp.Or(checkRunning(d.life), errs.New(errs.Unreachable, "no member that stores data has let this guest in: they are offline, out of reach, or serving %d guests already", member.MaxGuests))
}

// watchTicket warns once a guest's ticket has ended. Its mount stays, so that programs get errors and don't write to the local disk.
func (d *daemon) watchTicket() {
	for d.life.Err() == nil {
		changed := d.roster.Changed()
		if err := d.roster.Guests().Check(d.guest.ID()); err != nil {
			d.log.Warn("the members no longer let this guest in", "err", err)
			return
		}
		syncutil.Either(d.life, changed, time.Minute)
	}
}

// unmountGuest also stops a guest whose last mount has gone.
func (d *daemon) unmountGuest(ctx context.Context, r control.UnmountRequest, progress control.Progress) (note string, err error) {
	if _, err = d.mounts.unmount(ctx, r, progress); err == nil && len(d.mounts.live()) == 0 {
		_, err = d.stop(ctx, control.None{}, progress)
	}
	return fmt.Sprintf("Unmounted %s.", r.Dir), err
}

func (d *daemon) inviteGuest(ctx context.Context, r control.GuestRequest, _ control.Progress) (reply control.Warned[control.GuestReply], err error) {
	addrs := d.net.GuestAddrs()
	if len(addrs) == 0 {
		return reply, errs.New(errs.Invalid, "no member has an address to put in a ticket: start this node with --listen or --announce")
	}
	ticket := invite.NewGuestTicket(d.roster.Volume(), d.self.ID(), r.Role, time.Now().Add(r.ValidFor+time.Second-1), addrs)
	id := ticket.Key().ID()
	name := cmp.Or(r.Name, fmt.Sprintf("guest-%x", id[:3]))
	unaware, err := d.node.Tickets().Add(ctx, ticket.Key(), name, r.Role, ticket.Expires)
	if err != nil {
		return reply, err
	}
	d.log.Info("made a guest ticket", "name", name, "role", r.Role, "expires", units.LocalTime(ticket.Expires))
	reply.Answer = control.GuestReply{Ticket: ticket.String(), Name: name, Expires: ticket.Expires}
	if len(unaware) > 0 {
		reply.Warnings = []string{fmt.Sprintf("offline, and unaware of the ticket until they reach another member: %s", unaware)}
	}
	return reply, nil
}

func (d *daemon) guestTickets(ctx context.Context, _ control.None, _ control.Progress) ([]node.GuestTicket, error) {
	d.node.DHT.Refresh(ctx)
	return d.node.Tickets().List(), nil
}

func (d *daemon) revoke(ctx context.Context, which string, _ control.Progress) (note string, err error) {
	return d.node.Tickets().Revoke(ctx, which)
}
