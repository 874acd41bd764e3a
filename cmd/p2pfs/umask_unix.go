//go:build unix

package main

import (
	"io/fs"
	"syscall"
)

// umask is read at the start, since that clears it for a moment.
var umask = func() fs.FileMode {
	mask := syscall.Umask(0)
	syscall.Umask(mask)
	return fs.FileMode(mask)
}()
