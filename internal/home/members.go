package home

import (
	"bytes"
	"errors"
	"io/fs"
	"os"
)

// Spare returns what KeepSpare wrote, or nil.
func (h *Home) Spare() ([]byte, error) {
	data, err := os.ReadFile(h.path(spareFile))
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	return data, err
}

// KeepSpare writes, outside the store, what a node needs to find the other members
// if it loses that. With nil there is nobody to refill it, and a home that has lost
// its store is refused. It may be called beside the other methods.
func (h *Home) KeepSpare(data []byte) error {
	switch old, err := h.Spare(); {
	case err == nil && bytes.Equal(old, data):
		return nil
	case data == nil:
		return os.Remove(h.path(spareFile))
	}
	return replace(h.path(spareFile), data)
}

// refillable reports whether the store may be made anew. A link to nowhere is a disk that isn't mounted.
func (h *Home) refillable() bool {
	_, err := os.Stat(h.Store())
	return exists(h.path(spareFile)) && (err == nil || !exists(h.Store()))
}
