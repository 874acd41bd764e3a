//go:build !linux

package store

import (
	"errors"
	"os"

	"github.com/cockroachdb/pebble/v2/vfs"
)

// punch does nothing here: space comes back from a pack's end, or when it is empty.
func (osFiles) punch(vfs.File, int64, int64) error { return nil }

func reserve(*os.File, int64) error { return errors.ErrUnsupported }
