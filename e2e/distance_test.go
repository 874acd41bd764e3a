//go:build linux && long

package e2e

import (
	"fmt"
	"net"
	"os"
	"os/exec"
	"testing"
	"time"
)

const (
	oneWay = 25 * time.Millisecond
	// scriptVar names a shell command to run on the distant cluster, with two of its mounts as $1 and $2.
	scriptVar = "P2PFS_E2E_SCRIPT"
)

func listen(t *testing.T) (net.Listener, string) {
	t.Helper()
	l, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	return l, fmt.Sprintf("/ip4/127.0.0.1/tcp/%d", l.Addr().(*net.TCPAddr).Port)
}

// distant returns the flags of a node that others reach only through a delaying proxy.
func distant(t *testing.T) []string {
	t.Helper()
	front, announced := listen(t)
	t.Cleanup(func() { front.Close() })
	back, listened := listen(t)
	must(t, back.Close())
	go func() {
		for {
			in, err := front.Accept()
			if err != nil {
				return
			}
			out, err := net.Dial("tcp", back.Addr().String())
			if err != nil {
				in.Close()
				continue
			}
			go delay(in, out)
			go delay(out, in)
		}
	}()
	return []string{"--listen", listened, "--announce", announced}
}

// delay passes bytes on late, without limiting their rate below 16 MiB per delay.
func delay(from, to net.Conn) {
	type packet struct {
		due  time.Time
		data []byte
	}
	wire := make(chan packet, 256)
	go func() {
		defer close(wire)
		for buf := make([]byte, 64<<10); ; {
			n, err := from.Read(buf)
			if err != nil {
				return
			}
			wire <- packet{time.Now().Add(oneWay), append([]byte{}, buf[:n]...)}
		}
	}()
	defer to.Close()
	for p := range wire {
		time.Sleep(time.Until(p.due))
		if _, err := to.Write(p.data); err != nil {
			from.Close()
		}
	}
}

// distantPair returns two of three machines that are 50 ms of round trip apart.
func distantPair(t *testing.T) (a, b *machine) {
	t.Helper()
	needFUSE(t)
	a = newMachine(t, "a").mount(distant(t)...)
	b = a.add("b", "writer", distant(t)...)
	c := a.add("c", "writer", distant(t)...)
	meet(3, a, b, c)
	for _, m := range []*machine{a, b, c} {
		eventually(t, func() error {
			for _, peer := range m.status().Members {
				if peer.Name != m.name && peer.RoundTripMS < float64(2*oneWay.Milliseconds()) {
					return fmt.Errorf("%s reaches %s in %v ms, past the proxy", m.name, peer.Name, peer.RoundTripMS)
				}
			}
			return nil
		})
	}
	return a, b
}

func TestLongProgramsAtADistance(t *testing.T) {
	a, b := distantPair(t)
	sqliteFromBoth(t, a, b)
	gitFromBoth(t, a, b)
}

func TestLongScriptAtADistance(t *testing.T) {
	script := os.Getenv(scriptVar)
	if script == "" {
		t.Skipf("set %s to a command", scriptVar)
	}
	a, b := distantPair(t)
	cmd := exec.Command("sh", "-c", script, "sh", a.dir, b.dir)
	cmd.Stdout, cmd.Stderr = t.Output(), t.Output()
	must(t, cmd.Run())
}
