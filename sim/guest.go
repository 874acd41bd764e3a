package sim

import (
	"p2pfs/internal/errs"
	"p2pfs/internal/member"
)

// Visit starts a guest of a ticket on a new machine, with a running member's records. Fetching those uses no network.
func (w *World) Visit(ticket member.Identity, through *Machine) (*Machine, error) {
	p := through.running()
	if p == nil || w.cfg.LaidOut {
		return nil, errs.New(errs.Unreachable, "%s can't take a guest", through.name())
	}
	certified, _ := p.net.roster.Lookup(ticket.ID())
	m := w.add(certified.Role)
	m.ticket = &ticket
	m.upgrades.Store(through.upgrades.Load())
	if err := p.net.roster.Guests().Admit(m.ID, member.NewPass(w.volume, ticket, m.ID)); err != nil {
		return nil, err
	}
	own, err := member.OpenRoster(m.disk, w.volume)
	if err == nil {
		err = own.Import(p.net.roster.Export())
	}
	if err != nil {
		return nil, err
	}
	return m, m.Start()
}
