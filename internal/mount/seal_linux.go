package mount

import (
	"errors"
	"os"

	"golang.org/x/sys/unix"
)

// setImmutable is chattr +i or -i. It does nothing for other users than root,
// in a container without the capability, and on a disk that lacks the flag.
func setImmutable(fd int, on bool) error {
	const immutable = 0x10 // FS_IMMUTABLE_FL
	old, err := unix.IoctlGetUint32(fd, unix.FS_IOC_GETFLAGS)
	flags := old &^ immutable
	if on {
		flags |= immutable
	}
	if err != nil || flags == old || os.Geteuid() != 0 {
		return nil
	}
	err = unix.IoctlSetPointerInt(fd, unix.FS_IOC_SETFLAGS, int(flags))
	if errors.Is(err, unix.EPERM) || errors.Is(err, errors.ErrUnsupported) {
		return nil
	}
	return err
}
