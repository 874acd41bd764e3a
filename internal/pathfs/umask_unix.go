//go:build unix

package pathfs

import (
	"io/fs"
	"syscall"
)

// Umask is the one that the process started with. Reading it later would change it for a moment, under other goroutines.
var Umask = func() fs.FileMode {
	mask := syscall.Umask(0o077)
	syscall.Umask(mask)
	return fs.FileMode(mask)
}()
