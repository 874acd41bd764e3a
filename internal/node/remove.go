package node

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"p2pfs/dht"
	"p2pfs/internal/errs"
	"p2pfs/internal/member"
	"p2pfs/internal/node/status"
	"p2pfs/internal/syncutil"
)

// Remove ends the membership of another member, given by name or ID, for good.
// Unless forced, it refuses if the rest can't be sure to have all the data, or
// can't agree on where it goes. The others then copy its share in the background.
func (n *Node) Remove(ctx context.Context, who string, force bool) (note string, err error) {
	m, err := findOther(n.cfg.Roster, n.cfg.Self.ID(), who)
	if err != nil {
		return "", err
	}
	if _, err := n.cfg.Roster.Removal(n.cfg.Self, m.ID); err != nil {
		return "", err
	}
	impact := n.DHT.Without(ctx, m.ID)
	switch {
	case ctx.Err() != nil:
		return "", ctx.Err()
	case m.Removed && !force && !n.cfg.Roster.Recovery().AtRisk(m.ID, n.cfg.Now()):
		return fmt.Sprintf("%s has been removed already.", m.Label()), nil
	case impact.Lost == 1 && !slices.ContainsFunc(n.cfg.Roster.Members(), func(o member.Member) bool { return o.ID != m.ID && o.StoreSize > 0 }):
		return "", errs.New(errs.Invalid, "%s is the only storing member: add another with `p2pfs invite` first", m.Label())
	case force:
	case impact.Lost > 0:
		return "", errs.New(errs.Unreachable, "without %s, %s of the data has no copy online: start the members that are offline, "+
			"or run `p2pfs leave` on %[1]s; if it is gone for good, add --force", m.Label(), status.Percent(impact.Lost))
	case impact.AtRisk > 0 || impact.Stuck && !impact.Unanimous:
		return "", errs.New(errs.Unreachable, "without %s, too few storing members are online to be sure of the latest changes and agree on new places: "+
			"start those that are offline, let `p2pfs sync` finish any repair, or, if %[1]s is gone for good, add --force", m.Label())
	}
	fresh, keyNote, err := n.cfg.keyForRemoval(m)
	if err != nil {
		return "", err
	}
	if err := n.expel(ctx, m.ID, fresh, force || impact.Stuck); err != nil {
		return "", err
	}
	switch note = fmt.Sprintf("Removed %s.", m.Label()); {
	case impact.Lost > 0:
		note += fmt.Sprintf(" %s of the data has no copy online: `p2pfs check` names the files.", status.Percent(impact.Lost))
	case m.StoreSize > 0:
		note += " The others copy its share now, and `p2pfs sync` waits for that."
	}
	return strings.Join(slices.Concat([]string{note}, n.awaitVersionList(ctx, m.ID), n.removalAdvice(m), keyNote), " "), nil
}

// findOther is find, for a member that isn't this one.
func findOther(roster *member.Roster, self member.ID, who string) (member.Member, error) {
	m, err := find(roster, who, self)
	if err == nil && m.ID == self {
		err = errs.New(errs.Invalid, "%s is this machine: run `p2pfs leave` to take it out", who)
	}
	return m, err
}

// find returns the member with an ID or a name. A name means a removed member, or last, only if no other has it.
func find(roster *member.Roster, who string, last member.ID) (member.Member, error) {
	found := member.Match(slices.Concat(roster.Members(), roster.Former()), who)
	for _, passedOver := range []func(member.Member) bool{
		func(m member.Member) bool { return m.ID == last },
		func(m member.Member) bool { return m.Removed },
	} {
		if rest := slices.DeleteFunc(slices.Clone(found), passedOver); len(rest) > 0 {
			found = rest
		}
	}
	switch {
	case len(found) == 0 && len(member.Match(roster.Guests().Tickets(), who)) > 0:
		return member.Member{}, errs.New(errs.NotExist, "%q is a guest ticket, and no member: `p2pfs invite --revoke` ends it", who)
	case len(found) == 0:
		return member.Member{}, errs.New(errs.NotExist, "no member has the name or ID %q: `p2pfs members` lists them", who)
	case len(found) > 1 && !found[0].Removed:
		ids := make([]string, len(found))
		for i, m := range found {
			ids[i] = m.ID.String()
		}
		return member.Member{}, errs.New(errs.Invalid, "%d members are named %q: give the ID, one of %s", len(found), who, strings.Join(ids, ", "))
	}
	return found[0], nil
}

// expel ends a membership as of now, and starts a key epoch without it. fresh, if set, replaces the recovery key.
func (n *Node) expel(ctx context.Context, id member.ID, fresh *member.Identity, rescue bool) error {
	cutoff := n.DHT.Cutoff(ctx, id)
	if err := ctx.Err(); err != nil {
		return err
	}
	if err := n.cfg.cancelLastingOrders(n.cfg.Self, id); err != nil {
		return err
	}
	removal, err := n.cfg.Roster.RemovalAt(n.cfg.Self, id, cutoff)
	if err == nil {
		err = n.cfg.Roster.Import([][]byte{removal})
	}
	if err == nil && fresh != nil {
		err = n.cfg.Roster.Recovery().Replace(n.cfg.Self, *fresh, cutoff, n.cfg.Now())
	}
	if err == nil {
		err = n.rekey(context.WithoutCancel(ctx), n.cfg.Self)
	}
	if err != nil {
		return err
	}
	return n.DHT.PublishRemoval(ctx, removal, rescue)
}

// removalAdvice says what a removal leaves to the user.
func (n *Node) removalAdvice(gone member.Member) (lines []string) {
	if gone.Highest >= member.Reader {
		lines = append(lines, "What is written from now on has new keys; it can still read what it has copied.")
	}
	others := status.Where(n.DHT.Health().Peers, func(p dht.Peer) bool { return p.ID != n.cfg.Self.ID() })
	if offline := status.Where(others, func(p dht.Peer) bool { return !p.Online }); len(offline) > 0 {
		lines = append(lines, fmt.Sprintf("Offline, and open to it until they reach another member: %s. Run `p2pfs check --repair` once they are back.", offline))
	}
	if invited := status.Where(others, func(p dht.Peer) bool { return p.Inviter == gone.ID }); len(invited) > 0 {
		lines = append(lines, fmt.Sprintf("It had invited %s: remove any that you don't know.", invited))
	}
	for _, ticket := range n.cfg.Roster.Guests().Tickets() {
		if ticket.Inviter == gone.ID {
			return append(lines, "It had made guest tickets, which still work: revoke any in `p2pfs invite --list` that you don't know, or that it may have kept.")
		}
	}
	return lines
}

const (
	rekeyTurn  = 500 * time.Millisecond
	rekeyTurns = 4 // admins take the first ones, and writers the rest
	rekeyRetry = time.Minute
)

// renewKeys starts a key epoch whenever a former member may hold the latest, and gives each member those that it lacks.
func (n *Node) renewKeys(ctx context.Context) {
	for ctx.Err() == nil {
		changed := n.cfg.Roster.Changed()
		if (n.cfg.Roster.MembershipDigest() != (member.MembershipDigest{}) || n.cfg.Roster.Exposed()) && syncutil.Sleep(ctx, n.rekeyDelay()) == nil {
			if err := n.rekey(ctx, n.cfg.Self); err != nil {
				n.cfg.Log.Error("can't renew the volume's keys", "err", err)
				syncutil.Either(ctx, changed, rekeyRetry)
				continue
			}
		}
		_ = syncutil.On(ctx, changed) // the loop ends with ctx
	}
}

// rekeyDelay is how long this node leaves the work to others, so that it is seldom done twice.
func (n *Node) rekeyDelay() time.Duration {
	self := n.self()
	ahead := 0
	for _, m := range n.cfg.Roster.Members() {
		if m.Role == self.Role && m.ID.Compare(self.ID) < 0 {
			ahead++
		}
	}
	if ahead = min(ahead, rekeyTurns-1); self.Role != member.Admin {
		ahead += rekeyTurns
	}
	return time.Duration(ahead) * rekeyTurn
}

func (n *Node) rekey(ctx context.Context, by member.Identity) error {
	unlock, err := n.rekeying.Lock(ctx, struct{}{})
	if err != nil {
		return err
	}
	defer unlock()
	return n.cfg.Roster.Rekey(by, n.cfg.Rand)
}
