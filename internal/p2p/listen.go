package p2p

import (
	"bytes"
	"cmp"
	"errors"
	"io"
	"os"
	"slices"
	"sync"
	"syscall"

	ma "github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"

	"p2pfs/internal/errs"
	"p2pfs/internal/member"
)

// ErrPortInUse is in the error of Listen or CheckListen when another socket has a port.
var ErrPortInUse = errors.New("in use")

const addrExamples = "/ip4/192.0.2.1/tcp/4737 or /ip4/192.0.2.1/udp/4737/quic-v1"

// CheckListen reports whether all of addrs can be bound now. It keeps none.
func CheckListen(addrs []ma.Multiaddr) error {
	var bound []io.Closer
	defer func() {
		for _, socket := range bound {
			_ = socket.Close()
		}
	}()
	for _, addr := range unique(addrs) {
		var socket io.Closer
		var err error
		switch {
		case isIP(addr) && isTCP(addr):
			socket, err = manet.Listen(addr)
		case isIP(addr) && isQUIC(addr):
			socket, err = manet.ListenPacket(addr[:2])
		default:
			return errs.New(errs.Invalid, "can't listen on %q: give --listen an address like %s", addr, addrExamples)
		}
		if err != nil {
			return bindError(addr, err)
		}
		bound = append(bound, socket)
	}
	return nil
}

func bindError(addr ma.Multiaddr, err error) error {
	const winsockInUse = syscall.Errno(10048)
	if errors.Is(err, syscall.EADDRINUSE) || errors.Is(err, winsockInUse) {
		return errs.New(errs.Exist, "%s port %s is %w on %s: stop the program that has it, or choose another with --listen",
			addr[1].Protocol().Name, addr[1].Value(), ErrPortInUse, addr[0].Value())
	}
	if call, ok := errors.AsType[*os.SyscallError](err); ok {
		err = call.Err
	}
	return errs.New(errs.Invalid, "can't listen on %s (%w): choose another address with --listen", addr, err)
}

// CheckAnnounce reports whether others could be told to dial addrs.
func CheckAnnounce(addrs []ma.Multiaddr) error {
	if len(addrs) > member.MaxAddrs {
		return errs.New(errs.Invalid, "%d addresses to announce: give at most %d", len(addrs), member.MaxAddrs)
	}
	for _, addr := range addrs {
		if !dialable(addr) {
			return errs.New(errs.Invalid, "nobody can dial %q: give --announce an address like %s", addr, addrExamples)
		}
	}
	return nil
}

func (h *Host) bind() error {
	// TCP goes first, so that a peer that reaches us by QUIC meanwhile finds it open.
	addrs := unique(h.cfg.Listen)
	slices.SortStableFunc(addrs, func(a, b ma.Multiaddr) int { return cmp.Compare(len(a), len(b)) })
	for _, addr := range addrs {
		// One at a time, since libp2p is content if any of a list works.
		if err := h.libp2p.Network().Listen(addr); err != nil {
			return cmp.Or(CheckListen([]ma.Multiaddr{addr}), bindError(addr, err))
		}
	}
	h.refreshAddrs()
	return nil
}

// ownAddrs is what the node tells others.
type ownAddrs struct {
	mu      sync.Mutex
	addrs   []ma.Multiaddr // never changed in place
	changed chan struct{}
}

func (o *ownAddrs) get() []ma.Multiaddr {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.addrs
}

func (o *ownAddrs) set(addrs []ma.Multiaddr) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if !slices.EqualFunc(addrs, o.addrs, ma.Multiaddr.Equal) {
		close(o.changed)
		o.addrs, o.changed = addrs, make(chan struct{})
	}
}

// Addrs returns the binary multiaddrs that the node tells others, sorted: those
// to announce if there are any, or else those it listens on, with wildcards expanded.
func (h *Host) Addrs() [][]byte { return addrBytes(h.own.get()) }

// AddrsChanged returns a channel that is closed when Addrs next changes.
func (h *Host) AddrsChanged() <-chan struct{} {
	h.own.mu.Lock()
	defer h.own.mu.Unlock()
	return h.own.changed
}

func (h *Host) refreshAddrs() { h.own.set(h.advertised(h.libp2p.Network().ListenAddresses())) }

// advertised is the one source of our addresses, for identify and kad-dht too.
func (h *Host) advertised(listening []ma.Multiaddr) []ma.Multiaddr {
	addrs := h.cfg.Announce
	if len(addrs) == 0 {
		var interfaces []ma.Multiaddr
		if slices.ContainsFunc(listening, manet.IsIPUnspecified) {
			interfaces, _ = manet.InterfaceMultiaddrs() // without them, only wildcards go missing
		}
		addrs = expand(listening, interfaces)
	}
	addrs = unique(addrs)
	slices.SortFunc(addrs, func(a, b ma.Multiaddr) int { return bytes.Compare(a.Bytes(), b.Bytes()) })
	return addrs
}

// expand replaces wildcards, and keeps the member.MaxAddrs addresses that reach furthest.
func expand(listen, interfaces []ma.Multiaddr) []ma.Multiaddr {
	var out []ma.Multiaddr
	for _, addr := range listen {
		some, _ := manet.ResolveUnspecifiedAddress(addr, interfaces) // fails if no interface has its family
		out = append(out, ma.FilterAddrs(some, dialable)...)
	}
	reach := func(addr ma.Multiaddr) int {
		switch {
		case manet.IsIPLoopback(addr):
			return 0
		case manet.IsPrivateAddr(addr):
			return 1
		}
		return 2
	}
	slices.SortFunc(out, func(a, b ma.Multiaddr) int {
		return cmp.Or(cmp.Compare(reach(b), reach(a)), cmp.Compare(len(a), len(b)), a.Compare(b))
	})
	return out[:min(len(out), member.MaxAddrs)]
}
