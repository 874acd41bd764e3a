package treecopy

import (
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// xattrPrefix is what the volume has in front of this system's names of extended attributes.
const xattrPrefix = "user."

func otherTimes(s *syscall.Stat_t) (atime, ctime time.Time) {
	return time.Unix(s.Atimespec.Unix()), time.Unix(s.Ctimespec.Unix())
}

func renameExclusively(from, to string) error {
	return unix.RenamexNp(from, to, unix.RENAME_EXCL)
}
