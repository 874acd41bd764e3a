//go:build linux

package suite

import (
	"testing"

	"p2pfs/bench/internal/target"
)

func TestEverySizeMeasuresAUsersDirectory(t *testing.T) {
	for _, size := range Sizes {
		if !size.picked(turn{target: target.Dir("/mnt/nas")}, Workload{Name: "small"}, false) {
			t.Errorf("%s leaves it out", size.Name)
		}
	}
}
