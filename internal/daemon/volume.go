package daemon

import (
	"cmp"
	"context"
	"crypto/rand"
	"fmt"
	"log/slog"
	"slices"
	"time"

	ma "github.com/multiformats/go-multiaddr"

	"p2pfs/internal/daemon/home"
	"p2pfs/internal/errs"
	"p2pfs/internal/member"
	"p2pfs/internal/net/invite"
	"p2pfs/internal/node"
	"p2pfs/internal/store"
)

const (
	recoverTimeout = 30 * time.Second
	joinTimeout    = 15 * time.Second
	awaitTime      = 2 * time.Minute // for an inviter that dials; within startTimeout
	welcomeTime    = 5 * time.Second // for it to dial the node too
)

// DefaultSettings returns the settings of a volume that was made with no flags.
func DefaultSettings() member.Settings {
	return member.Settings{Replicas: 3, Retention: 30 * 24 * time.Hour}
}

// RecoveryNotice is what the user must hear of a new volume's recovery key.
func RecoveryNotice(keyFile string) string {
	return fmt.Sprintf("Its recovery key is in %s. Move it somewhere safe, off this machine.", keyFile)
}

// inEmptyHome opens a home that must have no volume yet. advice says what to do if it has one.
func inEmptyHome(dir home.Dir, advice string, use func(h *home.Home, self member.Identity) error) error {
	h, err := home.Open(dir)
	if err != nil {
		return err
	}
	defer h.Close()
	if volume, has := h.Volume(); has {
		return errs.New(errs.Exist, "the home %s already has the volume %s: %s", dir, volume, advice)
	}
	self, err := h.Identity()
	if err != nil {
		return err
	}
	return use(h, self)
}

// Init makes a volume in a home that has none, and starts nothing.
func Init(dir home.Dir, settings member.Settings, keyFile string) (volume member.ID, err error) {
	err = inEmptyHome(dir, "to make another volume, choose another home with --home", func(h *home.Home, self member.Identity) error {
		flags, err := withSizes(home.Flags{}, dir)
		if err == nil {
			err = createVolume(h, self, withDefaults(flags), settings, keyFile)
		}
		volume, _ = h.Volume()
		return err
	})
	return volume, err
}

// Recover makes a home that has no volume an admin of the recovery key's, through
// the member at peer, and starts nothing. It returns the number of other members.
func Recover(dir home.Dir, root home.RecoveryKey, peer ma.Multiaddr) (others int, err error) {
	err = inEmptyHome(dir, "recover into another, with --home", func(h *home.Home, self member.Identity) error {
		ctx, cancel := context.WithTimeout(context.Background(), recoverTimeout)
		defer cancel()
		return joinVolume(h, root.Volume, func(st store.Store, roster *member.Roster) error {
			if err := invite.Recover(ctx, self, roster, st, member.RecoveryCert(root.Volume, root.Identity, self), peer); err != nil {
				return err
			}
			for _, m := range roster.Members() {
				if m.ID != self.ID() {
					others++
				}
			}
			return roster.Recover(root.Identity, self)
		})
	})
	return others, err
}

// joinVolume makes a store for a volume that exists, and has fill fetch its membership.
func joinVolume(h *home.Home, volume member.ID, fill func(store.Store, *member.Roster) error) error {
	return h.Join(volume, func(dir string) error {
		return withStore(dir, func(st store.Store) error {
			roster, err := member.OpenRoster(st, volume)
			if err != nil {
				return err
			}
			return fill(st, roster)
		})
	})
}

func createVolume(h *home.Home, self member.Identity, flags home.Flags, settings member.Settings, keyFile string) error {
	return h.Found(keyFile, func(dir string) (root member.Identity, err error) {
		err = withStore(dir, func(st store.Store) error {
			var roster *member.Roster
			if roster, root, err = member.Found(st, rand.Reader, self, settings); err != nil {
				return err
			}
			if err := roster.Describe(self, member.Profile{Name: flags.Name, StoreSize: *flags.StoreSize}, time.Now()); err != nil {
				return err
			}
			return node.Format(node.Config{
				Self: self, Roster: roster, Store: st, Now: time.Now, Rand: rand.Reader, Log: slog.New(slog.DiscardHandler),
				StoreSize: *flags.StoreSize, CacheSize: *flags.CacheSize,
			})
		})
		return root, err
	})
}

func withStore(dir string, use func(store.Store) error) error {
	st, err := store.Open(dir)
	if err != nil {
		return fmt.Errorf("can't make a store (%w): fix that, or choose another home with --home", err)
	}
	return cmp.Or(use(st), st.Close())
}

// join opens the store first, so that a disk that can't hold one costs no ticket.
func (d *daemon) join(ticket invite.Ticket) error {
	return joinVolume(d.home, ticket.Volume, func(st store.Store, roster *member.Roster) error {
		records, err := d.redeem(ticket)
		if err != nil {
			return err
		}
		if err := roster.Import(records); err != nil {
			return fmt.Errorf("can't keep the inviter's answer (%w): try again with the same ticket", err)
		}
		if _, known := roster.Lookup(d.self.ID()); !known || roster.Settings().Replicas == 0 {
			return errs.New(errs.Corrupt, "the inviter's answer is incomplete: try again with the same ticket")
		}
		return ticket.SaveRelays(st)
	})
}

func (d *daemon) redeem(ticket invite.Ticket) (records [][]byte, err error) {
	if !ticket.InviterDials {
		ctx, cancel := context.WithTimeout(d.life, joinTimeout)
		defer cancel()
		return invite.Join(ctx, d.self, ticket)
	}
	listen, err := parseAddrs(d.listen)
	if err != nil {
		return nil, err
	}
	d.out.Notice(fmt.Sprintf("Waiting for the inviter to dial %s ...", ticket.Endpoints()))
	if late := time.Since(ticket.Expires); late > 0 {
		d.out.Notice("Warning: by this machine's clock the ticket has expired, and then the inviter no longer dials.")
	}
	if port := ticket.Addrs[0][1:]; !slices.ContainsFunc(listen, func(addr ma.Multiaddr) bool { return addr[1:].Equal(port) }) {
		d.out.Notice(fmt.Sprintf("Warning: this node doesn't listen on that port. Unless it is forwarded, start with --listen /ip4/0.0.0.0%s.", port))
	}
	ctx, cancel := context.WithTimeout(d.life, awaitTime)
	defer cancel()
	return invite.AwaitInviter(ctx, d.self, ticket, listen)
}

// parseTicket returns nil for no text.
func parseTicket(text string) (*invite.Ticket, error) {
	if text == "" {
		return nil, nil
	}
	ticket, err := invite.ParseTicket(text)
	return &ticket, err
}

func checkTicket(dir home.Dir, volume string, ticket *invite.Ticket) error {
	if ticket != nil && ticket.Volume.String() != volume {
		return errs.New(errs.Exist,
			"the home %s has another volume than the ticket's: join with a new home, as in `p2pfs --home DIR mount ...`", dir)
	}
	return nil
}

// checkRole refuses a ticket that would make a member anything but what it is.
func checkRole(dir home.Dir, self member.Member, ticket *invite.Ticket) error {
	switch {
	case ticket == nil:
	case self.Removed:
		return errs.New(errs.Exist, "the home %s is no longer a member, and can't join again: "+
			"use the ticket with a new home, as in `p2pfs --home DIR mount ...`", dir)
	case self.Role != ticket.Role && self.FirstRole != ticket.Role:
		return errs.New(errs.Exist, "the home %s has the role %s, and a ticket can't change that to %s: "+
			"start without --join, and run `p2pfs role` on an admin's machine", dir, self.Role, ticket.Role)
	}
	return nil
}
