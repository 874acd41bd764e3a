//go:build windows || (cgo && (darwin || fuse3))

package cgofs

import (
	"time"

	"github.com/winfsp/cgofuse/fuse"
)

// metered times the commonest requests, under the names that they have on Linux.
type metered struct {
	*adapter
	meter func(op string, took time.Duration, failed bool)
}

func (m metered) timed(op string, request func() int) int {
	began := time.Now()
	code := request()
	m.meter(op, time.Since(began), code == -fuse.EIO || code == -fuse.ENOSPC)
	return code
}

func (m metered) Getattr(path string, out *fuse.Stat_t, number uint64) int {
	return m.timed("getattr", func() int { return m.adapter.Getattr(path, out, number) })
}

func (m metered) Readdir(path string, fill func(string, *fuse.Stat_t, int64) bool, offset int64, number uint64) int {
	return m.timed("readdir", func() int { return m.adapter.Readdir(path, fill, offset, number) })
}

func (m metered) OpenEx(path string, info *fuse.FileInfo_t) int {
	return m.timed("open", func() int { return m.adapter.OpenEx(path, info) })
}

func (m metered) CreateEx(path string, mode uint32, info *fuse.FileInfo_t) int {
	return m.timed("create", func() int { return m.adapter.CreateEx(path, mode, info) })
}

func (m metered) Read(path string, into []byte, offset int64, number uint64) int {
	return m.timed("read", func() int { return m.adapter.Read(path, into, offset, number) })
}

func (m metered) Write(path string, data []byte, offset int64, number uint64) int {
	return m.timed("write", func() int { return m.adapter.Write(path, data, offset, number) })
}

func (m metered) Flush(path string, number uint64) int {
	return m.timed("flush", func() int { return m.adapter.Flush(path, number) })
}

func (m metered) Fsync(path string, dataOnly bool, number uint64) int {
	return m.timed("fsync", func() int { return m.adapter.Fsync(path, dataOnly, number) })
}

func (m metered) Mkdir(path string, mode uint32) int {
	return m.timed("mkdir", func() int { return m.adapter.Mkdir(path, mode) })
}

func (m metered) Unlink(path string) int {
	return m.timed("unlink", func() int { return m.adapter.Unlink(path) })
}

func (m metered) Rmdir(path string) int {
	return m.timed("rmdir", func() int { return m.adapter.Rmdir(path) })
}

func (m metered) Rename3(from, to string, how uint32) int {
	return m.timed("rename", func() int { return m.adapter.Rename3(from, to, how) })
}
