//go:build linux

package e2e

import (
	"strings"
	"testing"
)

func (m *machine) prints(want string, args ...string) {
	m.t.Helper()
	if stdout, stderr, _ := m.run(args...); !strings.Contains(stdout, want) {
		m.t.Errorf("%s: p2pfs %s lacks %q:\n%s%s", m.name, args[0], want, stdout, stderr)
	}
}

func TestBehindNAT(t *testing.T) {
	net := newInternet(t)
	home, hotel, office := net.router(10, lenient), net.router(20, strict), net.router(30, lenient)
	desktop, server, laptop := net.household(home, hotel)

	if got := laptop.reaches(desktop, "relayed"); got.Relay != "server" {
		t.Errorf("the relay is %q", got.Relay)
	}
	desktop.reaches(laptop, "relayed")
	desktop.prints("ms, relayed by server", "status")
	laptop.prints("behind NAT as "+hotel.outside(), "doctor")
	server.prints("can dial this machine, and sees it as 198.51.100.1", "doctor")
	letter := strings.Repeat("from the hotel\n", 50_000)
	laptop.write("letter", letter)
	desktop.has("letter", letter)

	laptop.moveTo(office, 7)
	laptop.write("letter", "from the office")
	eventually(t, func() error { return desktop.check("letter", "from the office") })
	if got := desktop.reaches(laptop, "direct"); !strings.Contains(got.Address, office.outside()+"/udp/") {
		t.Errorf("the hole is at %s", got.Address)
	}
	laptop.reaches(desktop, "direct")

	server.kill() // a hole outlives its relay
	desktop.write("reply", "from home")
	laptop.has("reply", "from home")
	if laptop.status().Degraded || !home.quiet() || !office.quiet() {
		t.Errorf("quiet at home: %v, in the office: %v; %+v", home.quiet(), office.quiet(), laptop.status())
	}
}
