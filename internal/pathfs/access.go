package pathfs

import (
	"cmp"
	"slices"
	"strings"

	"p2pfs/internal/errs"
	"p2pfs/internal/vfs"
)

// This file has the permission checks that Linux makes for a mount. They do no I/O.

// What a user may need of an inode, as in the last three bits of a mode.
const (
	read, write, search = 4, 2, 1
)

func (u *User) isRoot() bool { return u.UID == 0 }

func (u *User) owns(a vfs.Attr) bool { return u.isRoot() || u.UID == a.UID }

func (u *User) inGroup(gid uint32) bool { return u.GID == gid || slices.Contains(u.Groups, gid) }

// may checks an inode's permission bits.
func (u *User) may(a vfs.Attr, need uint32) error {
	bits := a.Mode
	if u.UID == a.UID {
		bits >>= 6
	} else if u.inGroup(a.GID) {
		bits >>= 3
	}
	if bits&need != need && !u.isRoot() {
		return errAccess
	}
	return nil
}

// mayRemove checks that child's name may be taken out of dir.
func (u *User) mayRemove(dir, child vfs.Attr) error {
	if err := u.may(dir, write|search); err != nil {
		return err
	} else if dir.Mode&sticky != 0 && !u.owns(dir) && !u.owns(child) {
		return errs.NotPermitted
	}
	return nil
}

// mayLink checks that a file may get another name, by the rule of fs.protected_hardlinks.
func (u *User) mayLink(a vfs.Attr) error {
	if is(a, vfs.TypeDir) || !u.owns(a) && (!is(a, vfs.TypeFile) || withoutSetID(a) != nil || u.may(a, read|write) != nil) {
		return errs.NotPermitted
	}
	return nil
}

// mayChange checks a change of attributes, and returns what it comes to.
func (u *User) mayChange(a vfs.Attr, c Change) (vfs.Change, error) {
	out, gid := vfs.Change{UID: c.UID, GID: c.GID}, *cmp.Or(c.GID, &a.GID)
	if c.Mode != nil {
		if out.Perm = new(posixPerm(*c.Mode)); !u.isRoot() && !u.inGroup(gid) {
			*out.Perm &^= setGID
		}
	} else if c.UID != nil || c.GID != nil {
		out.Perm = withoutSetID(a)
	}
	if !c.Atime.IsZero() {
		out.Atime = &c.Atime
	}
	if !c.Mtime.IsZero() {
		out.Mtime = &c.Mtime
	}
	givesAway := *cmp.Or(c.UID, &a.UID) != a.UID || gid != a.GID && !u.inGroup(gid)
	switch {
	case c.Mode != nil && is(a, vfs.TypeSymlink):
		return out, errs.Unsupported
	case out != vfs.Change{} && !u.owns(a), givesAway && !u.isRoot():
		return out, errs.NotPermitted
	}
	return out, nil
}

// afterWrite returns the permissions that a file has once the user has changed its bytes, or nil if they stay.
func (u *User) afterWrite(a vfs.Attr) *uint32 {
	if u.isRoot() {
		return nil
	}
	return withoutSetID(a)
}

// withoutSetID returns a file's permissions less its set-ID bits, or nil if none has to go.
func withoutSetID(a vfs.Attr) *uint32 {
	bits := a.Mode & setUID
	if a.Mode&groupExecutes != 0 {
		bits |= a.Mode & setGID
	}
	if bits == 0 || is(a, vfs.TypeDir) {
		return nil
	}
	return new(a.Mode &^ (vfs.TypeMask | bits))
}

// mayUseXattr checks that an extended attribute may be read or written. It refuses the names that a mount doesn't store.
func (u *User) mayUseXattr(a vfs.Attr, name string, need uint32) error {
	allowed := false
	switch space, rest, _ := strings.Cut(name, "."); {
	case rest == "" || name == "security.capability" || name == "security.selinux" || strings.Contains(name, "\x00"):
		return errs.Unsupported
	case space == "trusted":
		allowed = u.isRoot()
	case space == "security":
		allowed = u.isRoot() || need == read
	case space != "user":
		return errs.Unsupported
	case is(a, vfs.TypeFile) || is(a, vfs.TypeDir) && (need == read || a.Mode&sticky == 0 || u.owns(a)):
		return u.may(a, need)
	}
	if !allowed {
		return errs.NotPermitted
	}
	return nil
}
