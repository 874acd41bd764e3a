//go:build !linux

package store

import "github.com/cockroachdb/pebble/v2/vfs"

// evict leaves the page cache to the system.
func evict(vfs.File, []extent, uint64) {}
