//go:build linux && long

package e2e

import (
	"os"
	"os/exec"
	"testing"
)

func TestLongASlowLinkCarriesAnFsync(t *testing.T) {
	if !inside(t) {
		return
	}
	a, b, _ := newMachine(t, "a").mount().trio()
	const limit = "ip link set lo mtu 1500; tc qdisc add dev lo root tbf rate 1600kbit burst 16k latency 300ms"
	must(t, exec.Command("sh", "-ec", limit).Run())
	content, f := noiseBytes(1, 3<<20), a.open("f", os.O_WRONLY|os.O_CREATE)
	_, err := f.Write(content)
	must(t, err)
	must(t, f.Sync())
	must(t, f.Close())
	a.kill()
	must(t, exec.Command("tc", "qdisc", "del", "dev", "lo", "root").Run())
	b.has("f", string(content))
}
