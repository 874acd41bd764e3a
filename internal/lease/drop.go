package lease

import "p2pfs/block/pkb"

// Drop starts to give back the lease on an inode, if there is one, so that nothing of it stays cached.
func (h *Holder) Drop(id pkb.ID) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if it := h.inodes[id]; it != nil && it.mode != None {
		h.yield(id, it, None, true)
	}
}
