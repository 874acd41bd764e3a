package node

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"p2pfs/block/chb"
	"p2pfs/dht"
	"p2pfs/internal/errs"
	"p2pfs/internal/member"
	"p2pfs/internal/node/gc"
	"p2pfs/internal/node/status"
	"p2pfs/internal/syncutil"
)

// touchEvery is how often a guest stamps the blocks of its open files anew.
const touchEvery = gc.DefaultGrace / 4

// GuestTicket is a guest ticket as a user is told of it.
type GuestTicket struct {
	ID      string    `json:"id"`
	Name    string    `json:"name"`
	Role    string    `json:"role"`
	Expires time.Time `json:"expires"`
	Inviter string    `json:"inviter"`
	Guests  int       `json:"guests"` // that are connected to this node
}

// Tickets is the volume's guest tickets. Its changes return once the members that are online have heard.
type Tickets struct{ n *Node }

// Tickets returns the volume's guest tickets.
func (n *Node) Tickets() Tickets { return Tickets{n} }

// List returns those that work now, by name.
func (t Tickets) List() []GuestTicket {
	roster, list := t.n.cfg.Roster, []GuestTicket{}
	for _, m := range roster.Guests().Tickets() {
		if inviter, _ := roster.Lookup(m.Inviter); !m.Expired(t.n.cfg.Now()) {
			list = append(list, GuestTicket{m.ID.String(), m.Name, m.Role.String(), m.Expires, inviter.Label(), roster.Guests().Count(m.ID)})
		}
	}
	slices.SortStableFunc(list, func(a, b GuestTicket) int { return strings.Compare(a.Name, b.Name) })
	return list
}

// Add makes a key a guest ticket. It returns the members that are offline, and so don't know it yet.
func (t Tickets) Add(ctx context.Context, key member.Identity, name string, role member.Role, expires time.Time) (unaware status.Peers, err error) {
	n := t.n
	by, err := n.Authority().signer(ctx, nil)
	if err == nil {
		err = n.cfg.Roster.Guests().Certify(by, key, name, role, expires)
	}
	if err != nil {
		return nil, err
	}
	n.DHT.ExchangeRosters(ctx)
	return t.offline(), nil
}

func (t Tickets) offline() status.Peers {
	return status.Where(t.n.DHT.Peers(), func(p dht.Peer) bool { return !p.Online })
}

// Revoke ends the ticket with a name or an ID, or with neither the only one, and starts a key epoch without it.
func (t Tickets) Revoke(ctx context.Context, which string) (note string, err error) {
	n := t.n
	if _, err := n.Authority().signer(ctx, nil); err != nil {
		return "", err
	}
	m, err := t.find(which)
	if err == nil {
		err = t.end(ctx, m.ID)
	}
	if err != nil {
		return "", err
	}
	lines := []string{fmt.Sprintf("Revoked the guest ticket %s. What is written from now on has new keys; its guests can still read what they have copied.", m.Name)}
	if m.Removed {
		lines = []string{fmt.Sprintf("The guest ticket %s has ended already.", m.Name)}
	}
	if offline := t.offline(); len(offline) > 0 {
		lines = append(lines, fmt.Sprintf("Offline, and open to it until they reach another member: %s.", offline))
	}
	return strings.Join(append(lines, n.awaitVersionList(ctx, m.ID)...), " "), nil
}

// find prefers a ticket that hasn't been revoked.
func (t Tickets) find(which string) (member.Member, error) {
	roster := t.n.cfg.Roster
	found := roster.Guests().Tickets()
	if which != "" {
		found = member.Match(found, which)
	}
	ended := member.Match(slices.DeleteFunc(slices.Clone(roster.Former()), func(m member.Member) bool { return !m.Guest() }), which)
	switch {
	case len(found) == 1:
		return found[0], nil
	case len(found) > 1:
		return member.Member{}, errs.New(errs.Invalid, "that could be any of %d guest tickets: give a name or an ID that `p2pfs invite --list` shows", len(found))
	case len(ended) > 0:
		return ended[0], nil
	case which == "":
		return member.Member{}, errs.New(errs.NotExist, "the volume has no guest ticket to revoke")
	}
	return member.Member{}, errs.New(errs.NotExist, "this volume has no such guest ticket: `p2pfs invite --list` shows those that it has")
}

// end removes a ticket with no cutoff, since a guest was told of each change only once a majority had it.
func (t Tickets) end(ctx context.Context, id member.ID) error {
	n := t.n
	removal, err := n.cfg.Roster.Removal(n.cfg.Self, id)
	if err == nil {
		err = n.cfg.Roster.Import([][]byte{removal})
	}
	if err == nil {
		err = n.rekey(context.WithoutCancel(ctx), n.cfg.Self)
	}
	if err == nil {
		n.DHT.ExchangeRosters(ctx)
	}
	return err
}

// endExpired has an admin revoke each ticket that has expired, so that the keys change, until ctx ends.
func (t Tickets) endExpired(ctx context.Context) {
	n := t.n
	for ctx.Err() == nil {
		changed, tickets := n.cfg.Roster.Changed(), n.cfg.Roster.Guests().Tickets()
		if self := n.self(); len(tickets) == 0 || self.Role != member.Admin || self.Removed {
			_ = syncutil.On(ctx, changed) // the loop ends with ctx
			continue
		}
		wait := orderPoll
		for _, m := range tickets {
			if left := m.Expires.Add(n.rekeyDelay()).Sub(n.cfg.Now()); left > 0 {
				wait = min(wait, left)
			} else if err := t.end(ctx, m.ID); err != nil {
				n.cfg.Log.Warn("can't change the keys after a guest ticket's expiry", "ticket", m.Name, "err", err)
			}
		}
		syncutil.Either(ctx, changed, wait)
	}
}

// touchOpenFiles keeps the usual collections from the blocks of files that a guest takes long over, until ctx ends.
func (n *Node) touchOpenFiles(ctx context.Context) {
	for syncutil.Sleep(ctx, touchEvery) == nil {
		var files [][]chb.ID
		err := n.volume.Roots(ctx, &dht.Roots{Linked: func(links []chb.ID) { files = append(files, links) }})
		n.env.SendJournal(ctx, touchEvery)
		for _, links := range files {
			if failed := n.DHT.Touch(ctx, links); failed != nil {
				err = failed
			}
		}
		if err != nil && ctx.Err() == nil {
			n.cfg.Log.Info("can't keep the blocks of an open file", "err", err) // its close finds out whether they have gone
		}
	}
}
