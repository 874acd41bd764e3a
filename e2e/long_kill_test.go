//go:build linux && long

package e2e

import "testing"

func TestLongKillsLoseNoAcknowledgedWrite(t *testing.T) {
	killRounds(founder(t), 2, 200)
}
