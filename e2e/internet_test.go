//go:build linux

package e2e

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

// place is a network namespace, as a path. It has no way to any that the test didn't make.
type place struct {
	t    *testing.T
	path string
}

func newPlace(t *testing.T) place {
	t.Helper()
	var ns *os.File
	elsewhere(t, func() (err error) {
		if err = unix.Unshare(unix.CLONE_NEWNET); err == nil {
			ns, err = os.Open("/proc/thread-self/ns/net")
		}
		return err
	})
	t.Cleanup(func() { ns.Close() })
	p := place{t, fmt.Sprintf("/proc/%d/fd/%d", os.Getpid(), ns.Fd())}
	p.sh("ip link set lo up")
	return p
}

// elsewhere runs work, which may change its thread's network namespace, and then
// changes it back. Ending the thread instead would signal the nodes that it has started.
func elsewhere(t *testing.T, work func() error) {
	t.Helper()
	runtime.LockOSThread()
	own, err := os.Open("/proc/thread-self/ns/net")
	must(t, err)
	defer own.Close()
	err = work()
	must(t, unix.Setns(int(own.Fd()), unix.CLONE_NEWNET))
	runtime.UnlockOSThread()
	must(t, err)
}

func (p place) try(script string, args ...any) (string, error) {
	cmd := exec.Command("nsenter", "--net="+p.path, "sh", "-ec", fmt.Sprintf(script, args...))
	out, err := cmd.CombinedOutput()
	return string(out), err
}

func (p place) sh(script string, args ...any) string {
	p.t.Helper()
	out, err := p.try(script, args...)
	if err != nil {
		p.t.Fatalf("%s: %v\n%s", script, err, out)
	}
	return out
}

// plug connects a new interface of p to the bridge in hub.
func (p place) plug(name string, hub place, addr string) {
	p.t.Helper()
	hub.sh(`ip link add name v%[1]s type veth peer name %[2]s netns %[3]s; ip link set dev v%[1]s master br0 up`, filepath.Base(p.path)+name, name, p.path)
	p.sh(`ip addr add %s/24 dev %s; ip link set dev %[2]s up`, addr, name)
}

// internet is a bridge with the addresses 198.51.100.x.
type internet struct{ place }

func newInternet(t *testing.T) internet {
	t.Helper()
	needFUSE(t)
	if os.Getuid() != 0 {
		t.Skip("needs root, to make network namespaces")
	}
	t.Parallel()
	net := internet{newPlace(t)}
	net.sh("ip link add name br0 type bridge; ip link set dev br0 up")
	return net
}

// router is a home router: NAT, and a firewall that lets only replies in. Its
// LAN is 192.168.n.x, and its own address 198.51.100.n.
type router struct {
	place
	n int
}

// A strict router gives each destination another outside port, so that no hole can be aimed at.
const (
	lenient = ""
	strict  = "fully-random"
)

func (net internet) router(n int, kind string) router {
	net.t.Helper()
	r := router{newPlace(net.t), n}
	r.plug("wan", net.place, r.outside())
	r.sh(`ip link add name br0 type bridge; ip addr add 192.168.%d.1/24 dev br0; ip link set dev br0 up
		ip route add default dev wan; echo 1 >/proc/sys/net/ipv4/ip_forward
		nft 'table ip home {
			counter chatter {}
			chain count { type filter hook prerouting priority -300; udp dport { 1900, 5351, 5353 } counter name chatter; }
			chain forwards { type nat hook prerouting priority -100; }
			chain out { type nat hook postrouting priority 100; oifname wan masquerade %s; }
			chain in { type filter hook input priority 0; iifname wan drop; }
			chain through { type filter hook forward priority 0; iifname wan ct state new ct status & dnat == 0 drop; }
		}'`, n, kind)
	return r
}

func (r router) outside() string { return fmt.Sprint("198.51.100.", r.n) }

// quiet reports whether no mDNS, SSDP or NAT-PMP packet has come by.
func (r router) quiet() bool {
	return strings.Contains(r.sh("nft list counter ip home chatter"), "packets 0 ")
}

// machine returns one on the LAN, with the address 192.168.n.host.
func (r router) machine(name string, host int) *machine {
	r.t.Helper()
	p := newPlace(r.t)
	m := newMachine(r.t, name)
	m.net = p.path
	r.connect(m, host)
	return m
}

func (r router) connect(m *machine, host int) {
	r.t.Helper()
	p := place{r.t, m.net}
	p.plug("eth", r.place, fmt.Sprintf("192.168.%d.%d", r.n, host))
	p.sh("ip route add default via 192.168.%d.1", r.n)
}

// moveTo unplugs a machine without a word to its peers, and plugs it in behind another router.
func (m *machine) moveTo(r router, host int) {
	m.t.Helper()
	place{m.t, m.net}.sh("ip link del eth")
	r.connect(m, host)
}

// server returns a rented machine at 198.51.100.1. As in a cloud, its interface has only a private address.
func (net internet) server() *machine {
	net.t.Helper()
	r := net.router(1, lenient)
	r.sh("nft add rule ip home forwards iifname wan dnat to 192.168.1.2")
	return r.machine("server", 2)
}

// invitesServer has the server wait, and m dial it.
func (m *machine) invitesServer(server *machine) {
	m.t.Helper()
	server.start("serve", "--join", m.ok("invite", "--role", "storage", "--to", "198.51.100.1")).sync()
}

// reaches waits until status shows another member online, on that kind of connection.
func (m *machine) reaches(other *machine, connection string) (found memberStatus) {
	m.t.Helper()
	eventually(m.t, func() error {
		members := m.status().Members
		i := slices.IndexFunc(members, func(s memberStatus) bool {
			return s.Name == other.name && s.Online && s.Connection == connection && s.RoundTripMS > 0
		})
		if i < 0 {
			return fmt.Errorf("%s wants %s %s: %+v", m.name, other.name, connection, members)
		}
		found = members[i]
		return nil
	})
	return found
}

// household is the usual volume: it starts behind NAT, and invites a server and then a machine behind another NAT.
func (net internet) household(home, away router) (desktop, server, laptop *machine) {
	net.t.Helper()
	desktop, server, laptop = home.machine("desktop", 2).mount(), net.server(), away.machine("laptop", 2)
	desktop.invitesServer(server)
	laptop.mount("--join", desktop.ok("invite")).sync()
	return desktop, server, laptop
}
