//go:build linux || darwin

package treecopy

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"p2pfs/internal/pathfs"
)

const (
	noFollow = syscall.O_NOFOLLOW
	// maxXattr is the most bytes in a value of the volume's, and in Linux's list of names.
	maxXattr = 64 << 10
)

func addSystemInfo(e *entry, info fs.FileInfo) {
	s := info.Sys().(*syscall.Stat_t)
	e.device, e.Ino, e.Nlink = uint64(s.Dev), s.Ino, uint32(s.Nlink) //nolint:unconvert // narrower on a Mac
	e.UID, e.GID, e.Rdev, e.Allocated = s.Uid, s.Gid, uint32(s.Rdev), s.Blocks*512
	e.Atime, e.Ctime = otherTimes(s)
}

// nextData takes all that is left for data where the file system doesn't tell.
func nextData(f *os.File, offset, size int64) (start, end int64, err error) {
	if start, err = f.Seek(offset, unix.SEEK_DATA); errors.Is(err, unix.ENXIO) {
		return 0, 0, io.EOF
	} else if err != nil {
		return offset, size, nil
	}
	end, err = f.Seek(start, unix.SEEK_HOLE)
	return start, end, err
}

func makeSpecial(path string, node pathfs.Node) error {
	kind := map[fs.FileMode]uint32{fs.ModeSocket: unix.S_IFSOCK, fs.ModeDevice: unix.S_IFBLK, fs.ModeDevice | fs.ModeCharDevice: unix.S_IFCHR}[node.Mode.Type()]
	if node.Mode.Type() == fs.ModeNamedPipe {
		return unix.Mkfifo(path, 0o600)
	} else if kind == 0 {
		return errors.ErrUnsupported
	}
	return unix.Mknod(path, kind|0o600, int(node.Rdev))
}

// hardLink links a symlink itself, which link(2) doesn't on a Mac.
func hardLink(path, to string) error { return unix.Linkat(unix.AT_FDCWD, path, unix.AT_FDCWD, to, 0) }

func setTimes(path string, atime, mtime time.Time) error {
	accessed, err := unix.TimeToTimespec(atime)
	modified, err2 := unix.TimeToTimespec(mtime)
	if err := errors.Join(err, err2); err != nil {
		return err
	}
	return unix.UtimesNanoAt(unix.AT_FDCWD, path, []unix.Timespec{accessed, modified}, unix.AT_SYMLINK_NOFOLLOW)
}

// renameNew fails if something has the new name.
func renameNew(from, to string) error {
	if err := renameExclusively(from, to); err == nil || errors.Is(err, fs.ErrExist) {
		return err
	} else if _, err := os.Lstat(to); err == nil { // not every file system can do both in one call
		return fs.ErrExist
	}
	return os.Rename(from, to)
}

// readXattrs returns the extended attributes that the volume can store, by its names for them.
func readXattrs(path string, warn func(string)) (map[string][]byte, error) {
	if size, err := unix.Llistxattr(path, nil); size == 0 || errors.Is(err, errors.ErrUnsupported) {
		return nil, nil
	}
	buffer := make([]byte, maxXattr)
	size, err := unix.Llistxattr(path, buffer)
	if err != nil {
		return nil, err
	}
	all := map[string][]byte{}
	for name := range strings.SplitSeq(string(buffer[:size]), "\x00") {
		if name == "" || name == "security.selinux" { // every file has a label, which only its own machine understands
			continue
		}
		size, err := unix.Lgetxattr(path, name, buffer)
		if err != nil || !storable(xattrPrefix+name) {
			warn(fmt.Sprintf("the extended attribute %s is left out, as it can't be stored in the volume", name))
			continue
		}
		all[xattrPrefix+name] = append([]byte{}, buffer[:size]...)
	}
	return all, nil
}

func storable(name string) bool {
	space, _, _ := strings.Cut(name, ".")
	return space == "user" && name != "user.com.apple.ResourceFork" ||
		os.Geteuid() == 0 && (space == "trusted" || space == "security" && name != "security.capability")
}

func setXattr(path, name string, value []byte) error {
	name, ok := strings.CutPrefix(name, xattrPrefix)
	if !ok {
		return errors.ErrUnsupported
	}
	return unix.Lsetxattr(path, name, value, 0)
}
