package treecopy

import (
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// xattrPrefix is what the volume has in front of this system's names of extended attributes.
const xattrPrefix = ""

func otherTimes(s *syscall.Stat_t) (atime, ctime time.Time) {
	return time.Unix(s.Atim.Unix()), time.Unix(s.Ctim.Unix())
}

func renameExclusively(from, to string) error {
	return unix.Renameat2(unix.AT_FDCWD, from, unix.AT_FDCWD, to, unix.RENAME_NOREPLACE)
}
