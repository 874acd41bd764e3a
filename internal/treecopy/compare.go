package treecopy

import (
	"bytes"
	"context"
	"errors"
	"time"

	"p2pfs/internal/pathfs"
)

const (
	// coarsestTime is the step of the times on FAT.
	coarsestTime = 2 * time.Second
	// maxCompared is the largest file whose time is never trusted. A kernel gives one time to all the files
	// that are written in a tick of its clock. So few bytes are inside the inode, and cost no further fetch.
	maxCompared = 16 << 10
)

// likeness is what two files' attributes say of their bytes.
type likeness int

const (
	different likeness = iota
	unknown
	same
)

// judge trusts only times that are equal to the nanosecond, and aren't whole seconds, of a file that isn't small.
func judge(source, old entry) likeness {
	switch gap := source.Mtime.Sub(old.Mtime).Abs(); {
	case source.Size != old.Size || gap >= coarsestTime:
		return different
	case gap > 0 || source.Mtime.Nanosecond() == 0 || changedSince(source, old) || source.Size > 0 && source.Size <= maxCompared:
		return unknown
	}
	return same
}

// changedSince reports whether something was done to the source after its copy was made, such as setting its time back.
func changedSince(source, old entry) bool {
	return !old.Ctime.IsZero() && source.Ctime.After(old.Ctime)
}

var errDiffers = errors.New("the files differ")

// sameBytes compares two files, and reads neither where both have a hole.
func sameBytes(ctx context.Context, from side, path string, to side, oldPath string) bool {
	a, source, err := from.open(ctx, path)
	if err != nil {
		return false
	}
	defer a.Close()
	b, old, err := to.open(ctx, oldPath)
	if err != nil {
		return false
	}
	defer b.Close()
	buffer := buffers.Get(pathfs.MaxIO)[:pathfs.MaxIO]
	defer buffers.Put(buffer)
	isIn := func(other reader) func([]byte, int64) error {
		return func(p []byte, offset int64) error {
			if _, err := other.ReadAt(ctx, buffer[:len(p)], offset); err != nil || !bytes.Equal(p, buffer[:len(p)]) {
				return errDiffers
			}
			return nil
		}
	}
	return source.Size == old.Size && eachPiece(ctx, a, source, isIn(b)) == nil && (!source.sparse() || eachPiece(ctx, b, old, isIn(a)) == nil)
}
