package home

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"p2pfs/internal/errs"
)

// ErrInUse is in the error of Open when another process holds the home.
var ErrInUse = errors.New("another p2pfs is using the home")

// Open locks the home, making it if need be, and finishes or clears away what a crash interrupted.
func Open(d Dir) (*Home, error) {
	if err := d.Check(); err != nil {
		return nil, err
	}
	if err := os.MkdirAll(string(d), 0o700); err != nil {
		return nil, d.unusable(err)
	}
	if err := restrict(string(d)); err != nil {
		return nil, d.unusable(err)
	}
	lock, err := os.OpenFile(d.path(lockFile), os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return nil, d.unusable(err)
	}
	h := &Home{Dir: d, lock: lock}
	for _, step := range []func() error{h.acquire, h.writeFormat, h.load, h.recoverStore} {
		if err := step(); err != nil {
			h.Close()
			return nil, err
		}
	}
	return h, nil
}

func (h *Home) acquire() error {
	for deadline := time.Now().Add(lockWait); time.Now().Before(deadline); time.Sleep(20 * time.Millisecond) {
		if got, err := tryLock(h.lock, true); err != nil {
			return h.unusable(err)
		} else if got {
			return nil
		}
	}
	return errs.New(errs.Exist, "%w %s: end it with `p2pfs stop`, or choose another home with --home", ErrInUse, h.Dir)
}

// writeFormat keeps builds of earlier formats out, as they might take this one's records for damage.
func (h *Home) writeFormat() error {
	line := fmt.Appendf(nil, formatLine, format)
	if text, _ := os.ReadFile(h.path(formatFile)); bytes.Equal(text, line) { // Check has refused what can't be read
		return nil
	}
	if err := replace(h.path(formatFile), line); err != nil {
		return h.unusable(err)
	}
	// The parent may be one that this user can't read.
	_ = syncDir(filepath.Dir(string(h.Dir)))
	return nil
}

// Close gives up the lock.
func (h *Home) Close() { _ = h.lock.Close() }
