package store

import (
	"slices"
	"time"
)

// Flush implements Store.
func (m *Memory) Flush() error {
	_, _, err := m.flush()
	return err
}

// flush returns how many batches are flushed now, and whether some aren't synced.
func (m *Memory) flush() (flushed int, dirty bool, err error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.closed {
		return 0, false, errClosed
	}
	m.flushed = m.synced + len(m.undo)
	return m.flushed, len(m.undo) > 0, nil
}

// Sync implements Store. It covers the batches applied before it began.
func (m *Memory) Sync() error {
	goal, dirty, err := m.flush()
	if !dirty {
		return err
	}
	time.Sleep(m.SyncDelay)
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.closed {
		return errClosed
	}
	if goal > m.synced {
		m.undo = append([][]item(nil), m.undo[goal-m.synced:]...)
		m.synced = goal
	}
	return nil
}

// Close implements Store. Kill then returns the store as if opened again.
func (m *Memory) Close() error {
	if err := m.Sync(); err != nil {
		return err
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	m.closed, m.synced, m.undo = true, m.synced+len(m.undo), nil
	m.flushed = m.synced
	return nil
}

// Crash is a power loss. It returns a store with all that was synced and the
// first keep(n) of the n other batches, and every method of m fails from then
// on. keep must not call m.
func (m *Memory) Crash(keep func(unsynced int) int) *Memory {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.closed = true
	after := m.clone()
	kept := min(max(keep(len(m.undo)), 0), len(m.undo))
	for _, undo := range slices.Backward(m.undo[kept:]) {
		after.revert(undo)
	}
	return after
}

// Kill is the death of the process: a Crash that keeps what was flushed.
func (m *Memory) Kill() *Memory {
	return m.Crash(func(int) int { return m.flushed - m.synced })
}

// Copy returns another store with all that has been applied to m.
func (m *Memory) Copy() *Memory {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.clone()
}

func (m *Memory) clone() *Memory {
	return &Memory{SyncDelay: m.SyncDelay, Capacity: m.Capacity, items: *m.items.Copy(), used: m.used}
}
