//go:build linux && long

package e2e

import (
	"crypto/sha256"
	"fmt"
	"io"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"
	"time"
)

// betweenVar names a program to run as well, with the two mounts behind NAT as its arguments.
const betweenVar = "P2PFS_E2E_BETWEEN"

func TestLongThroughAHole(t *testing.T)  { moveAGibibyte(t, lenient, "direct") }
func TestLongThroughARelay(t *testing.T) { moveAGibibyte(t, strict, "relayed") }

// halfway calls do once, when half of size has been read.
type halfway struct {
	io.Reader
	left int
	do   func()
}

func (h *halfway) Read(p []byte) (int, error) {
	n, err := h.Reader.Read(p)
	if h.left -= n; h.left <= 0 && h.do != nil {
		h.do()
		h.do = nil
	}
	return n, err
}

// moveAGibibyte gives the server no room, so that all of the data must pass between the other two.
func moveAGibibyte(t *testing.T, kind, connection string) {
	const size = 1 << 30
	net := newInternet(t)
	home, hotel, office := net.router(10, kind), net.router(20, kind), net.router(30, kind)
	desktop, server, laptop := home.machine("desktop", 2).mount(), net.server(), hotel.machine("laptop", 2)
	server.start("serve", "--store-size", "0", "--join", desktop.ok("invite", "--role", "storage", "--to", "198.51.100.1"))
	laptop.mount("--join", desktop.ok("invite"), "--store-size", "0", "--cache-size", "64MiB")
	laptop.reaches(desktop, connection)

	hash, start := sha256.New(), time.Now()
	fill(t, laptop.path("large"), &halfway{io.TeeReader(io.LimitReader(noise(9), size), hash), size / 2, func() { laptop.moveTo(office, 7) }})
	laptop.ok("sync", "--timeout", syncTimeout)
	t.Logf("written in %v, with a move", time.Since(start))
	original := hash.Sum(nil)
	if digest(t, desktop.path("large")) != fmt.Sprintf("%x", original) {
		t.Fatal("the file differs on the desktop")
	}
	laptop.reaches(desktop, connection)

	laptop.stop()
	laptop.mount().reaches(desktop, connection)
	hash, start = sha256.New(), time.Now()
	_, err := io.Copy(hash, &halfway{laptop.open("large", os.O_RDONLY), size / 2, func() { office.renumber(31) }})
	must(t, err)
	t.Logf("read in %v, with a new outside address", time.Since(start))
	if got := laptop.status().ReceivedBytes; !slices.Equal(hash.Sum(nil), original) || got < size*9/10 {
		t.Fatalf("the file differs on the laptop, or its %d bytes came from nowhere", got)
	}
	laptop.reaches(desktop, connection)
	if got := server.status().ReceivedBytes; got > size/100 {
		t.Errorf("the server took %d bytes for itself", got)
	}
}

// renumber gives the router another outside address, of which its LAN hears nothing.
func (r router) renumber(n int) {
	r.sh("ip addr flush dev wan; ip addr add 198.51.100.%d/24 dev wan; ip route replace default dev wan", n)
}

func TestLongWorkBehindNAT(t *testing.T) {
	program := os.Getenv(betweenVar)
	if program == "" {
		t.Skip("needs a program in " + betweenVar)
	}
	for connection, kind := range map[string]string{"direct": lenient, "relayed": strict} {
		t.Run(connection, func(t *testing.T) {
			net := newInternet(t)
			desktop, _, laptop := net.household(net.router(10, kind), net.router(20, kind))
			desktop.reaches(laptop, connection)
			out, err := exec.Command(program, desktop.dir, laptop.dir).CombinedOutput()
			t.Logf("%s", out)
			must(t, err)
			desktop.reaches(laptop, connection)
		})
	}
}

func TestLongTwentyBehindOneAddress(t *testing.T) {
	net := newInternet(t)
	office, hotel := net.router(10, lenient), net.router(20, strict)
	server := net.server().start("serve", "--announce", "/ip4/198.51.100.1/tcp/4737", "--announce", "/ip4/198.51.100.1/udp/4737/quic-v1")
	join := func(m *machine) *machine { return m.start("serve", "--store-size", "0", "--join", server.ok("invite")) }
	var twenty []*machine
	for i := range 20 {
		twenty = append(twenty, join(office.machine(fmt.Sprint("desk", i), 10+i)))
	}
	laptop := join(hotel.machine("laptop", 2))
	first := map[string]string{}
	for _, m := range twenty {
		first[m.name] = server.reaches(m, "direct").Address
		laptop.reaches(m, "relayed")
	}
	// The address has the outside port in it, so any new connection would show.
	for end := time.Now().Add(150 * time.Second); time.Now().Before(end); time.Sleep(2 * time.Second) {
		for _, m := range server.status().Members {
			if was, desk := first[m.Name]; desk && (m.Address != was || !strings.Contains(was, office.outside()+"/")) {
				t.Fatalf("%s was at %s, and is now %+v", m.Name, was, m)
			}
		}
	}
	laptop.sees(22)
}
