//go:build linux

package e2e

import (
	"fmt"
	"net"
	"strings"
	"testing"
)

// port returns a loopback address that is free now, as a flag and as a host.
func port(t *testing.T) (listen, host string) {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	defer l.Close()
	return fmt.Sprint("/ip4/127.0.0.1/tcp/", l.Addr().(*net.TCPAddr).Port), l.Addr().String()
}

func TestAMemberFindsAServerThatWasReplacedWhileItWasAway(t *testing.T) {
	old := founder(t)
	laptop := newMachine(t, "laptop").mount("--store-size", "0", "--join", old.ok("invite"))
	laptop.stop()
	listen, host := port(t)
	server := old.add("server", "admin", "--listen", listen)
	old.ok("leave")
	server.write("f", "new")
	server.ok("sync")

	listen, own := port(t)
	laptop.mount("--listen", listen)
	listen, foreign := port(t)
	newMachine(t, "other").start("serve", "--listen", listen)
	for host, want := range map[string]string{own: "this machine", foreign: "one volume"} {
		if _, stderr, status := laptop.run("connect", host); status != 1 || !strings.Contains(stderr, want) {
			t.Errorf("want %q: exit %d\n%s", want, status, stderr)
		}
	}
	laptop.ok("connect", host)
	laptop.ok("sync")
	laptop.has("f", "new")
}
