//go:build !(cgo && fuse3)

package mount

// serve mounts with this build's adapter.
var serve = (*Point).serveGoFuse

// checkLibrary has nothing to check, as go-fuse talks to the kernel itself.
func checkLibrary() error { return nil }
