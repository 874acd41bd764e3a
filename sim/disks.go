package sim

import (
	"bytes"

	"p2pfs/internal/errs"
	"p2pfs/internal/member"
	"p2pfs/internal/node"
	"p2pfs/internal/store"
)

// Backup returns a copy of the machine's disk, as a snapshot of its file system would have it.
func (m *Machine) Backup() *store.Memory { return m.Disk().Copy() }

// Restore is a power loss, after which the machine has a copy of a Backup for its disk.
func (m *Machine) Restore(backup *store.Memory) { m.replaceDisk(backup.Copy()) }

// Wipe is a power loss, after which the machine has its keys and the membership, and an empty store.
func (m *Machine) Wipe() error {
	if m.world.cfg.LaidOut {
		return errs.New(errs.Unsupported, "a laid-out volume can't refill a member")
	}
	m.Crash()
	var records [][]byte
	err := store.Roster.Each(m.Disk(), func(_, record []byte) error {
		records = append(records, bytes.Clone(record))
		return nil
	})
	if err != nil {
		return err
	}
	empty := new(store.Memory)
	if _, err := node.Restock(empty, m.world.volume, records); err != nil {
		return err
	}
	empty.SyncDelay = m.world.cfg.SyncDelay
	m.replaceDisk(empty)
	return nil
}

func (m *Machine) replaceDisk(disk *store.Memory) {
	m.Crash()
	m.mu.Lock()
	defer m.mu.Unlock()
	m.disk = disk
}

// Recover makes a new machine an admin with the recovery key and a running member's records, and starts it.
func (w *World) Recover(through *Machine) (*Machine, error) {
	p := through.running()
	if p == nil || w.cfg.LaidOut {
		return nil, errs.New(errs.Unreachable, "%s can't take a new member", through.name())
	}
	m := w.add(member.Admin)
	if err := p.net.roster.Import([][]byte{member.RecoveryCert(w.root, m.self)}); err != nil {
		return nil, err
	}
	own, err := member.OpenRoster(m.disk, w.volume)
	if err == nil {
		err = own.Import(p.net.roster.Export())
	}
	if err == nil {
		err = own.Recover(w.root, m.self)
	}
	if err != nil {
		return nil, err
	}
	return m, m.Start()
}
