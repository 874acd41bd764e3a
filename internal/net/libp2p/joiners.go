package libp2p

import (
	"context"
	"net"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	ma "github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"

	"p2pfs/internal/errs"
	"p2pfs/internal/member"
	"p2pfs/internal/net/netaddr"
	"p2pfs/internal/net/stack"
)

const ticketRelays = 2

// TicketAddrs returns this node's addresses, and circuits for a joiner that can't reach those.
func (h *Host) TicketAddrs() []ma.Multiaddr {
	addrs := h.own.Addrs()
	if len(h.cfg.Announce) > 0 {
		return addrs
	}
	// A joiner on this machine can use the other addresses too.
	if others := ma.FilterAddrs(addrs, netaddr.NotLoopback); len(others) > 0 {
		addrs = others
	}
	return slices.Concat(addrs[:min(len(addrs), member.MaxAddrs-ticketRelays)], h.ticketCircuits())
}

// GuestAddrs returns where a guest can reach members. It takes the best address of each before the next of any, the
// storing members first. The guest learns the others from whichever member answers.
func (h *Host) GuestAddrs() (addrs []ma.Multiaddr) {
	members := slices.Clone(h.cfg.Roster.Members())
	shuffleByRank(members, func(m member.Member) int {
		rank := 2 * int(min(m.StoreSize, 1))
		if m.ID == h.conns.self || h.conns.direct(m.ID) != nil {
			rank++
		}
		return rank
	})
	var lists [][]ma.Multiaddr
	for _, m := range members {
		list := netaddr.Unique(h.book.LastDialled(m.ID), netaddr.Parse(m.Addrs...))
		for _, better := range []func(ma.Multiaddr) bool{netaddr.NotLoopback, netaddr.IsTCP} {
			if some := ma.FilterAddrs(list, better); len(some) > 0 {
				list = some
			}
		}
		lists = append(lists, list)
	}
	for i := range member.MaxAddrs {
		for _, list := range lists {
			if i < len(list) {
				addrs = append(addrs, list[i])
			}
		}
	}
	return netaddr.Limit(netaddr.Unique(addrs))
}

// ticketCircuits goes through members that this node has dialled outside its own
// networks: first those that are connected.
func (h *Host) ticketCircuits() (circuits []ma.Multiaddr) {
	var ids []member.ID
	for _, s := range h.relays.candidates() {
		ids = append(ids, s.peer)
	}
	for _, m := range h.cfg.Roster.Members() {
		if h.conns.isMember(m.ID) && h.conns.direct(m.ID) == nil {
			ids = append(ids, m.ID)
		}
	}
	subnets, _ := net.InterfaceAddrs()
	outside := func(addr ma.Multiaddr) bool {
		ip, err := manet.ToIP(addr)
		return err != nil || !manet.IsPrivateAddr(addr) || !ip.IsLoopback() && !slices.ContainsFunc(subnets, func(own net.Addr) bool {
			subnet, ok := own.(*net.IPNet)
			return ok && subnet.Contains(ip)
		})
	}
	for _, id := range ids {
		if at := ma.FilterAddrs(h.book.LastDialled(id), outside); len(at) > 0 && len(circuits) < ticketRelays {
			circuits = append(circuits, netaddr.Circuit(at[0], id))
		}
	}
	return circuits
}

// serveJoin hangs up after the answer. A new member connects again with its node.
func (h *Host) serveJoin(s *session, st network.Stream) {
	extend := func() {
		s.deadline.Reset(stack.JoinTimeout)
		_ = st.SetDeadline(time.Now().Add(stack.JoinTimeout))
	}
	if h.cfg.Join != nil && h.cfg.Join(s.peer, st, extend) {
		h.conns.end(s, errDisconnected)
	}
}

// DialJoiner connects to whoever is at addr, and lets it show a ticket as if it had dialled.
func (h *Host) DialJoiner(ctx context.Context, addr ma.Multiaddr) error {
	dialling, cancel := context.WithTimeout(ctx, stack.DialTimeout)
	defer cancel()
	id, err := h.stack.WhoIsAt(dialling, addr)
	if err != nil {
		return err
	}
	if _, known := h.cfg.Roster.Lookup(id); known {
		return errs.New(errs.Exist, "the node there is or was a member already")
	}
	if _, busy := h.conns.joiners.LoadOrStore(id.Peer(), true); busy {
		return nil
	}
	conn, err := h.stack.DialDirect(dialling, id.Peer(), addr)
	var s *session
	if err == nil {
		s = h.conns.session(conn)
	}
	h.conns.joiners.Delete(id.Peer())
	if err != nil {
		return stack.DialCause(err)
	}
	defer context.AfterFunc(ctx, func() { h.conns.end(s, errClosed) })()
	if _ = s.await(); !h.conns.isMember(id) {
		return errs.New(errs.Denied, "the p2pfs there isn't waiting with a valid ticket")
	}
	h.book.Dialled(id, addr)
	// The new member can't dial back, so connect to it as soon as its node is up.
	h.tasks.Go(func(ctx context.Context) {
		ctx, cancel := context.WithTimeout(ctx, attemptTimeout)
		defer cancel()
		for l := h.conns.link(id); ctx.Err() == nil && l.session() == nil; time.Sleep(quicGrace) {
			_, _ = h.dialer.connect(ctx, l)
		}
	})
	return nil
}

// AwaitMember waits until a member is connected, or ctx ends.
func (h *Host) AwaitMember(ctx context.Context, id member.ID) {
	for l := h.conns.link(id); ctx.Err() == nil && l.session() == nil; {
		time.Sleep(quicGrace / 10)
	}
}
