package home

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"p2pfs/internal/errs"
	"p2pfs/internal/member"
)

// A guest's home is a temporary folder. Its name is this, the start of its ticket's ID, and a random number. It holds no key.
const guestPrefix = "p2pfs-guest-"

func guestName(ticket member.ID) string { return fmt.Sprintf("%s%x-", guestPrefix, ticket[:4]) }

// NewGuest makes an empty home for a guest, and removes those that killed guests of this user have left.
func NewGuest(ticket member.ID) (Dir, error) {
	ClearDeadGuests()
	path, err := os.MkdirTemp("", guestName(ticket))
	if err != nil {
		return "", errs.New(errs.KindOf(err), "a guest needs a temporary folder (%w): set TMPDIR to one that this user may write to", err)
	}
	path, err = Resolve(path)
	return Dir(path), err
}

// RemoveGuest deletes a home that NewGuest has made. What it can't delete, a later guest does.
func (d Dir) RemoveGuest() { _ = os.RemoveAll(string(d)) }

// ClearDeadGuests removes the homes that killed guests of this user have left.
func ClearDeadGuests() {
	for _, d := range guestHomes() {
		if exists(d.path(formatFile)) && !d.Locked() { // the format is written under the lock
			d.RemoveGuest()
		}
	}
}

func guestHomes() (homes []Dir) {
	top, _ := Resolve(os.TempDir())
	entries, _ := os.ReadDir(top) // then there are none
	for _, e := range entries {
		if !e.IsDir() || !strings.HasPrefix(e.Name(), guestPrefix) {
			continue
		}
		path := filepath.Join(top, e.Name())
		if owner, err := Owner(path); err == nil && owner == os.Getuid() {
			homes = append(homes, Dir(path))
		}
	}
	return homes
}

// GuestMounts returns the homes of this user's guests that are running with a mount, by its folder.
func GuestMounts() map[string]Dir {
	mounts := map[string]Dir{}
	for _, d := range guestHomes() {
		if h := (&Home{Dir: d}); d.Locked() && h.load() == nil && h.Memory().LastMount != "" {
			mounts[h.Memory().LastMount] = d
		}
	}
	return mounts
}

// IsGuestOf reports whether d is the home of a guest with a ticket.
func (d Dir) IsGuestOf(ticket member.ID) bool {
	return strings.HasPrefix(filepath.Base(string(d)), guestName(ticket))
}
