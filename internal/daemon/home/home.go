// Package home is a node's home directory: its format, lock, identity,
// remembered flags, recovery key and log. Every write is atomic and synced, and
// it deletes only what it made. It imports member and small leaves.
package home

import (
	"cmp"
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"time"

	"p2pfs/internal/errs"
)

// format is the newest layout of a home that this build knows.
const format = 2

// The files of a home.
const (
	formatFile   = "format"
	lockFile     = "lock"
	identityFile = "identity"
	stateFile    = "state.json"
	recoveryFile = "recovery.key"
	storeDir     = "store"
	draftDir     = "store.new" // the store until its volume is in the state
	backupFile   = "members"
	aloneFile    = "members.alone"
	webdavFile   = "webdav.json"
	linksFile    = "links.json"
	logFile      = "log"
	socketFile   = "control.sock"
)

const formatLine = "p2pfs home %d\n"

// lockWait outlasts another command's look at the lock, and the exit of a killed node.
const lockWait = time.Second

// Dir is the absolute path of a home, which need not exist yet.
type Dir string

// HoldsKeys reports whether a directory looks like a home, of any format, with a node's key in it.
func (d Dir) HoldsKeys() bool {
	return exists(d.path(identityFile)) && exists(d.path(formatFile)) && exists(d.path(stateFile))
}

// Socket returns the path of the running node's control socket.
func (d Dir) Socket() string { return d.path(socketFile) }

// LogFile returns the path of the log.
func (d Dir) LogFile() string { return d.path(logFile) }

// RecoveryFile returns where a new volume's recovery key goes by default.
func (d Dir) RecoveryFile() string { return d.path(recoveryFile) }

// Store returns the directory of the node's store.
func (d Dir) Store() string { return d.path(storeDir) }

func (d Dir) path(name string) string { return filepath.Join(string(d), name) }

// Check refuses a directory that is neither empty nor a home of a known format. It changes nothing.
func (d Dir) Check() error {
	entries, err := os.ReadDir(string(d))
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return d.unusable(err)
	}
	if text, err := os.ReadFile(d.path(formatFile)); err == nil {
		var version int
		if _, err := fmt.Sscanf(string(text), strings.TrimSpace(formatLine), &version); err == nil && version > format {
			return errs.New(errs.NewerFormat,
				"the home %s has format %d, and this p2pfs reads up to %d: upgrade p2pfs", d, version, format)
		} else if err == nil && version >= 1 {
			return nil
		}
	}
	harmless := []string{lockFile, formatFile + tempSuffix, "lost+found", ".DS_Store"}
	for _, e := range entries {
		if !slices.Contains(harmless, e.Name()) {
			return errs.New(errs.NotEmpty,
				"%s isn't empty and isn't a p2pfs home: give --home a new or empty folder", d)
		}
	}
	return nil
}

func (d Dir) unusable(err error) error {
	return fmt.Errorf("can't use the home %s (%w): fix that, or choose another with --home", d, err)
}

// Locked reports whether some process holds the home.
func (d Dir) Locked() bool {
	f, err := os.Open(d.path(lockFile))
	if err != nil {
		return false
	}
	defer f.Close()
	got, err := tryLock(f, false)
	return err == nil && !got
}

// NoVolume explains why a service doesn't start.
func (d Dir) NoVolume() error {
	return errs.New(errs.NotExist, "the home %s has no volume, and a service never makes one: "+
		"first make or join one with `p2pfs mount DIR`, or name the right home with --home", d)
}

// Damaged explains that a part of the home is missing or unreadable.
func (d Dir) Damaged(cause error) error {
	return errs.New(errs.Corrupt,
		"the home %s is damaged (%w): put the missing part back, or join the volume again with a new --home", d, cause)
}

// Find returns the home: flag if it isn't empty, else $P2PFS_HOME, else one in the OS's per-user data directory.
func Find(flag string) (Dir, error) {
	path := cmp.Or(flag, os.Getenv("P2PFS_HOME"))
	if path == "" {
		data, err := dataDir()
		if err != nil {
			return "", errs.New(errs.Invalid, "no default home (%w): give --home or set P2PFS_HOME", err)
		}
		path = filepath.Join(data, "p2pfs")
	}
	path, err := Resolve(path)
	return Dir(path), err
}

func dataDir() (string, error) {
	switch runtime.GOOS {
	case "windows":
		return os.UserCacheDir() // %LocalAppData%, which doesn't roam to other machines
	case "darwin":
		return os.UserConfigDir()
	}
	if dir := os.Getenv("XDG_DATA_HOME"); filepath.IsAbs(dir) {
		return dir, nil
	}
	user, err := os.UserHomeDir()
	return filepath.Join(user, ".local", "share"), err
}

// Resolve makes a path absolute and free of symlinks. The path need not exist.
// It never stats, so a dead or slow mount at the path doesn't hold it up.
func Resolve(path string) (string, error) {
	abs, err := filepath.Abs(path)
	if err != nil {
		return "", errs.New(errs.Invalid, "can't tell where %s is (%w): give an absolute path", path, err)
	}
	if drive := filepath.VolumeName(abs); len(drive) == len("x:") {
		abs = strings.ToUpper(drive) + abs[len(drive):]
	}
	hops := 40
	if abs = follow(abs, &hops); hops == 0 {
		return "", errs.New(errs.Invalid, "%s is a loop of symbolic links: give another path", path)
	}
	return abs, nil
}

func follow(path string, hops *int) string {
	parent := filepath.Dir(path)
	if parent == path {
		return path
	}
	parent = follow(parent, hops)
	path = filepath.Join(parent, filepath.Base(path))
	target, err := readLink(path)
	if err != nil || *hops == 0 {
		return path
	}
	*hops--
	if !filepath.IsAbs(target) {
		target = filepath.Join(parent, target)
	}
	return follow(filepath.Clean(target), hops)
}

// Label tells a home's mounts and its service from other homes'.
func (d Dir) Label() string {
	sum := sha256.Sum256([]byte(d))
	return fmt.Sprintf("p2pfs-%x", sum[:6])
}

// CheckApart refuses a mount point that holds the home, or lies in it.
func (d Dir) CheckApart(dir string) error {
	if Nested(string(d), dir) {
		return errs.New(errs.Invalid,
			"the home %s and the mount point %s lie one inside the other: choose another folder, or another --home", d, dir)
	}
	return nil
}

// Nested reports whether one of two resolved paths is the other, or lies inside it.
func Nested(a, b string) bool { return inside(a, b) || inside(b, a) }

func inside(path, dir string) bool {
	rel, err := filepath.Rel(dir, path)
	return err == nil && filepath.IsLocal(rel)
}
