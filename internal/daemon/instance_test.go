package daemon

import (
	"log/slog"
	"os"
	"path/filepath"
	"testing"
	"time"

	"p2pfs/internal/daemon/control"
	"p2pfs/internal/daemon/home"
	"p2pfs/internal/errs"
	"p2pfs/internal/member"
)

// startAt starts a node that listens on the loopback address, and stops it with the test.
func startAt(t *testing.T, dir home.Dir, ticket string) *Instance {
	t.Helper()
	opts := Options{Home: dir}
	opts.Ticket, opts.Flags.Listen = ticket, []string{"/ip4/127.0.0.1/tcp/0"}
	began := time.Now()
	i, err := Start(t.Context(), opts, Output{})
	if err != nil {
		t.Fatal(err)
	}
	t.Logf("the start took %v", time.Since(began))
	t.Cleanup(func() {
		began := time.Now()
		if unsent, err := i.Close(); unsent != 0 || err != nil {
			t.Errorf("the node closed with %d unsent files: %v", unsent, err)
		}
		t.Logf("the stop took %v", time.Since(began))
	})
	return i
}

func askOf[In, Out any](t *testing.T, i *Instance, route control.Route[In, Out], in In) Out {
	t.Helper()
	client, err := control.Connect(i.Home())
	if err != nil {
		t.Fatal(err)
	}
	out, err := route.Ask(client, in, nil)
	if err != nil {
		t.Fatal(err)
	}
	return out
}

func TestInstancesShareAProcess(t *testing.T) {
	logger, dir := slog.Default(), home.Dir(filepath.Join(t.TempDir(), "first"))
	if _, err := Start(t.Context(), Options{Home: dir, NoCreate: true}, Output{}); errs.KindOf(err) != errs.NotExist {
		t.Fatalf("a home with no volume gave %v", err)
	}
	if _, err := os.Stat(string(dir)); err == nil {
		t.Error("the refusal has made the home")
	}

	first := startAt(t, dir, "")
	ticket := askOf(t, first, control.Invite, control.InviteRequest{Role: "writer", ValidFor: time.Hour})
	second := startAt(t, home.Dir(t.TempDir()), ticket)
	if got := len(second.Node().Status().Members); got != 2 {
		t.Errorf("the joiner sees %d members", got)
	}
	if slog.Default() != logger {
		t.Error("an instance has replaced the process's logger")
	}

	askOf(t, first, control.Stop, control.None{})
	<-first.Stopping()
	if _, err := first.Close(); err != nil || dir.Locked() {
		t.Errorf("after Close the home is locked, or: %v", err)
	}
	if got, want := startAt(t, dir, "").Node().Status().Volume, second.Node().Status().Volume; got != want {
		t.Errorf("the home has opened the volume %s, and not %s", got, want)
	}
}

func TestAGuestInstanceLeavesNothingBehind(t *testing.T) {
	first := startAt(t, home.Dir(t.TempDir()), "")
	var opts Options
	opts.Ticket = askOf(t, first, control.InviteGuest, control.GuestRequest{Role: member.Reader, ValidFor: time.Hour}).Answer.Ticket
	temp := t.TempDir()
	t.Setenv("TMPDIR", temp)

	killed, err := home.NewGuest(member.ID{})
	if err != nil {
		t.Fatal(err)
	}
	h, err := home.Open(killed)
	if err != nil {
		t.Fatal(err)
	}
	h.Close()

	began := time.Now()
	guest, err := Start(t.Context(), opts, Output{})
	if err != nil {
		t.Fatal(err)
	}
	t.Logf("the guest's start took %v", time.Since(began))
	if s := askOf(t, guest, control.GetStatus, control.None{}); s.Role != "reader" || s.Degraded || len(s.Listen) > 0 {
		t.Errorf("the guest's status is %+v", s)
	}
	if _, err := guest.Close(); err != nil {
		t.Error(err)
	}
	if left, _ := os.ReadDir(temp); len(left) > 0 {
		t.Errorf("%s is left", left[0].Name())
	}
}
