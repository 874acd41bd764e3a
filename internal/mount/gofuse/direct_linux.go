package gofuse

import (
	"bytes"
	"slices"
	"sync"

	"golang.org/x/sys/unix"
)

// isDirect reports whether the writes of a new handle pass by the page cache, given its file's size.
// mapsDirect says that the kernel can map such a handle, and writes mapped pages back before each of its writes.
func isDirect(flags uint32, size int64, mapsDirect bool) bool {
	access := flags & unix.O_ACCMODE
	// The page cache would put an append where the kernel thinks that the file
	// ends, and cut it in two at the edge of a page.
	if flags&unix.O_APPEND != 0 {
		return access == unix.O_WRONLY || access == unix.O_RDWR && mapsDirect
	}
	// The next open would drop the pages of a file that is being filled. Without them the kernel
	// saves a copy, cuts no write at the edge of a page, and doesn't ask for security.capability.
	return access == unix.O_WRONLY && size == 0 && mapsDirect
}

// directWrites is a file's writes that have passed by the page cache, until their pages have been dropped.
// Meanwhile a memory map may change a page that lacks their bytes, and write all of that page back.
type directWrites struct {
	mu      sync.Mutex
	running []*directWrite
}

type directWrite struct {
	offset int64
	data   []byte
}

// begin comes before a write is made, and end after its pages have been dropped.
func (d *directWrites) begin(data []byte, offset int64) (end func()) {
	w := &directWrite{offset, data}
	d.mu.Lock()
	defer d.mu.Unlock()
	d.running = append(d.running, w)
	return func() {
		d.mu.Lock()
		defer d.mu.Unlock()
		d.running = slices.DeleteFunc(d.running, func(other *directWrite) bool { return other == w })
	}
}

// writeBack stores mapped pages with write, and again if they have covered a direct write.
// That is still running then, since dropping its pages waits for this.
func (d *directWrites) writeBack(pages []byte, offset int64, write func([]byte) error) error {
	for {
		if err := write(pages); err != nil {
			return err
		}
		merged := d.overlay(pages, offset)
		if merged == nil || bytes.Equal(merged, pages) {
			return nil
		}
		pages = merged
	}
}

// overlay returns a copy of pages with the bytes of the running writes, or nil if none is among them.
func (d *directWrites) overlay(pages []byte, offset int64) (merged []byte) {
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, w := range d.running {
		from := max(offset, w.offset)
		if from >= min(offset+int64(len(pages)), w.offset+int64(len(w.data))) {
			continue
		}
		if merged == nil {
			merged = bytes.Clone(pages)
		}
		copy(merged[from-offset:], w.data[from-w.offset:])
	}
	return merged
}
