//go:build unix

package mount

import "github.com/moby/sys/mountinfo"

// Folders returns where this machine shows any volume, bind mounts too, as far as its mount table tells.
func Folders() (dirs []string) {
	mounts, _ := mountinfo.GetMounts(func(m *mountinfo.Info) (skip, stop bool) { return !ours(m), false })
	for _, m := range mounts {
		dirs = append(dirs, m.Mountpoint)
	}
	return dirs
}
