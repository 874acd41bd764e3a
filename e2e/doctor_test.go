//go:build linux

package e2e

import "testing"

func TestDoctorNamesADeadMount(t *testing.T) {
	a := founder(t)
	a.kill()
	a.prints("is dead", "doctor")
}
