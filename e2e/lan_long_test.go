//go:build linux && long

package e2e

import (
	binarycoding "encoding/binary"
	"fmt"
	"net"
	"os"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

func TestLongMDNSFindsMembersThatBothMoved(t *testing.T) {
	net := newInternet(t)
	home, cabin := net.router(10, lenient), net.router(20, lenient)
	a, b := home.machine("a", 2).start("serve", "--mdns"), home.machine("b", 3)
	b.start("serve", "--mdns", "--join", a.ok("invite")).sync()
	a.stop()
	a.moveTo(cabin, 8)
	b.moveTo(cabin, 9) // while it runs
	if got := a.start("serve").reaches(b, "direct"); !strings.Contains(got.Address, "192.168.20.9") || cabin.quiet() {
		t.Errorf("b is at %s; the LAN was quiet: %v", got.Address, cabin.quiet())
	}
}

// mapPorts answers NAT-PMP (RFC 6886) on the router's LAN.
func (r router) mapPorts() {
	var socket *net.UDPConn
	r.enter(func() (err error) {
		socket, err = net.ListenUDP("udp4", &net.UDPAddr{IP: net.IPv4(192, 168, byte(r.n), 1), Port: 5351})
		return err
	})
	r.t.Cleanup(func() { socket.Close() })
	go func() {
		for request := make([]byte, 12); ; {
			_, from, err := socket.ReadFromUDP(request)
			if err != nil {
				return
			}
			op := request[1]
			reply := []byte{0, 128 + op, 0, 0, 0, 0, 0, 1}
			if op == 0 {
				reply = append(reply, net.ParseIP(r.outside()).To4()...)
			} else {
				inside, outside := binarycoding.BigEndian.Uint16(request[4:]), binarycoding.BigEndian.Uint16(request[6:])
				_, _ = r.try("nft add rule ip home forwards iifname wan %s dport %d dnat to %s:%d", map[byte]string{1: "udp", 2: "tcp"}[op], outside, from.IP, inside)
				reply = append(reply, request[4:]...)
			}
			_, _ = socket.WriteToUDP(reply, from)
		}
	}()
}

func TestLongAMappedPortNeedsNoServer(t *testing.T) {
	net := newInternet(t)
	home := net.router(10, strict)
	home.mapPorts()
	desktop, laptop := home.machine("desktop", 2).start("serve", "--upnp"), net.router(20, strict).machine("laptop", 2)
	eventually(t, func() error {
		if told := strings.Join(desktop.status().Addresses, " "); !strings.Contains(told, home.outside()+"/tcp") {
			return fmt.Errorf("the desktop is at %s", told)
		}
		return nil
	})
	laptop.start("serve", "--join", desktop.ok("invite")).reaches(desktop, "direct")
	desktop.prints("the router forwards /ip4/"+home.outside(), "doctor")
	desktop.prints("laptop can dial this machine", "doctor")
}

// enter runs work in the namespace. Sockets that it opens stay there.
func (p place) enter(work func() error) {
	p.t.Helper()
	elsewhere(p.t, func() error {
		ns, err := os.Open(p.path)
		if err != nil {
			return err
		}
		defer ns.Close()
		if err := unix.Setns(int(ns.Fd()), unix.CLONE_NEWNET); err != nil {
			return err
		}
		return work()
	})
}
