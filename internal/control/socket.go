package control

import (
	"fmt"
	"os"
	"path/filepath"
	"runtime"
)

// maxSocketPath is what fits a socket address on every system, in bytes.
const maxSocketPath = 100

// shorten returns a name for the socket at path that fits a socket address, valid until release is called.
func shorten(path string) (short string, release func(), err error) {
	if len(path) <= maxSocketPath {
		return path, func() {}, nil
	}
	dir, name := filepath.Split(path)
	if runtime.GOOS == "linux" {
		f, err := os.Open(dir)
		if err != nil {
			return "", nil, err
		}
		return fmt.Sprintf("/proc/self/fd/%d/%s", f.Fd(), name), func() { _ = f.Close() }, nil
	}
	temp, err := os.MkdirTemp("", "p2pfs")
	if err != nil {
		return "", nil, err
	}
	link := filepath.Join(temp, "h")
	release = func() { _, _ = os.Remove(link), os.Remove(temp) }
	if err := os.Symlink(dir, link); err != nil {
		release()
		return "", nil, err
	}
	return filepath.Join(link, name), release, nil
}
