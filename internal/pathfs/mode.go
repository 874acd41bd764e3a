package pathfs

import (
	"io/fs"

	"p2pfs/internal/vfs"
)

// Bits of a mode, as in POSIX.
const (
	setUID, setGID, sticky = 0o4000, 0o2000, 0o1000
	groupExecutes          = 0o010
)

var (
	fileTypes = map[uint32]fs.FileMode{
		vfs.TypeFile: 0, vfs.TypeDir: fs.ModeDir, vfs.TypeSymlink: fs.ModeSymlink, 0o010000: fs.ModeNamedPipe,
		0o140000: fs.ModeSocket, 0o060000: fs.ModeDevice, 0o020000: fs.ModeDevice | fs.ModeCharDevice,
	}
	specialBits = [...]struct {
		posix uint32
		mode  fs.FileMode
	}{{setUID, fs.ModeSetuid}, {setGID, fs.ModeSetgid}, {sticky, fs.ModeSticky}}
)

func fileMode(posix uint32) fs.FileMode {
	mode, known := fileTypes[posix&vfs.TypeMask]
	if !known {
		mode = fs.ModeIrregular
	}
	for _, bit := range specialBits {
		if posix&bit.posix != 0 {
			mode |= bit.mode
		}
	}
	return mode | fs.FileMode(posix).Perm()
}

// posixPerm returns the low 12 bits of a mode.
func posixPerm(mode fs.FileMode) uint32 {
	perm := uint32(mode.Perm())
	for _, bit := range specialBits {
		if mode&bit.mode != 0 {
			perm |= bit.posix
		}
	}
	return perm
}

// posixType returns the type bits of a mode, or 0 if it has no type that POSIX knows.
func posixType(mode fs.FileMode) uint32 {
	for posix, kind := range fileTypes {
		if kind == mode.Type() {
			return posix
		}
	}
	return 0
}

func is(a vfs.Attr, kind uint32) bool { return a.Mode&vfs.TypeMask == kind }

func infoOf(name string, a vfs.Attr) Info {
	return Info{
		Name: name, Mode: fileMode(a.Mode), Size: a.Size, Allocated: a.Allocated, Ino: a.Ino, Nlink: a.Nlink, UID: a.UID, GID: a.GID,
		Rdev: a.Rdev, HasXattrs: a.HasXattrs, Revision: string(a.Revision()), Atime: a.Atime, Mtime: a.Mtime, Ctime: a.Ctime,
	}
}
