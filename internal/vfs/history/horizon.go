package history

import (
	"context"
	"encoding/binary"
	"fmt"
	"slices"
	"time"

	"p2pfs/dht/blockstore"
	"p2pfs/inode"
	"p2pfs/internal/errs"
	"p2pfs/internal/member"
	"p2pfs/internal/units"
	"p2pfs/internal/vfs/call"
)

// horizonName is the extended attribute for the time before which history has been dropped early.
// An admin sets it on its catalog. Other writers set it on the snapshot index, as all did in format 1.
const horizonName = "horizon"

// orderSkew is how much sooner than its date says another member may have followed an order.
const orderSkew = time.Hour

// SetHorizon records that history from before a time is gone, though the retention covers it.
// Views of such times are then refused, or come with a warning if no admin's word bears that out.
func (h *History) SetHorizon(ctx context.Context, t time.Time) error {
	set := func(e *edit) error {
		value := binary.BigEndian.AppendUint64(nil, uint64(max(t.UnixNano(), horizonOf(e.Inode))))
		isHorizon := func(x inode.Fact[inode.Xattr]) bool { return x.Value.Name == horizonName }
		e.Xattrs = e.Xattrs.Without(isHorizon).With(e.Stamp, inode.Xattr{Name: horizonName, Value: value})
		return nil
	}
	own := catalog{h, h.tree.Self}
	if self, _ := h.tree.Roster.Lookup(own.owner); self.Role != member.Admin {
		return h.changeIndex(ctx, func(_ context.Context, _ *tx, index *edit) ([]stage, error) { return []stage{{index}}, set(index) })
	}
	if err := h.client.Room(own.want().ID); err != nil {
		return err
	}
	return own.change(ctx, set)
}

func horizonOf(index *inode.Inode) (horizon int64) {
	for i := 0; index != nil && i < len(index.Xattrs); i++ {
		if x := index.Xattrs[i].Value; x.Name == horizonName && len(x.Value) == 8 {
			horizon = max(horizon, int64(binary.BigEndian.Uint64(x.Value)))
		}
	}
	return horizon
}

// readHorizons returns the latest horizon that an admin's signature bears out, and the latest that anybody claims.
func (h *History) readHorizons(ctx context.Context) (sure, claimed int64, err error) {
	roster, now, id := h.tree.Roster, h.tree.Now(), h.tree.SnapshotIndexKey().ID()
	index, err := h.current(ctx, want{ID: id, MayLack: true})
	if err != nil {
		if index, err = h.lastReadable(ctx, id, err); err != nil {
			return 0, 0, err
		}
	}
	sure, claimed = roster.History(now).PurgedBefore, horizonOf(index)
	// This node may have heard late of an order that the others have followed.
	if ordered := roster.History(now.Add(member.Notice)).PurgedBefore; ordered <= now.Add(orderSkew-member.Notice).UnixNano() {
		sure, claimed = max(sure, min(claimed, ordered)), max(claimed, ordered)
	}
	owners := slices.DeleteFunc(slices.Concat(roster.Members(), roster.Former()), func(m member.Member) bool { return m.Highest != member.Admin })
	catalogs, err := call.GatherLong(ctx, owners, func(ctx context.Context, m member.Member) (*inode.Inode, error) { return catalog{h, m.ID}.read(ctx) })
	for i, n := range catalogs {
		if claimed = max(claimed, horizonOf(n)); owners[i].Role == member.Admin && !owners[i].Removed {
			sure = max(sure, horizonOf(n))
		}
	}
	return sure, claimed, err
}

// bornAfter returns when the volume was made, if that is after t. Any writer
// can change the top directory, so all its versions that are kept must agree.
func (h *History) bornAfter(ctx context.Context, t time.Time) (born time.Time, err error) {
	if top, err := h.current(ctx, want{ID: h.tree.Root(), Lazy: true}); err == nil && top.Born <= t.UnixNano() {
		return born, nil
	}
	var births []int64
	err = h.eachVersion(ctx, h.tree.Root(), func(_ blockstore.Head, n *inode.Inode) error {
		births = append(births, n.Born)
		return nil
	})
	if len(births) > 0 && slices.Min(births) > t.UnixNano() {
		born = time.Unix(0, slices.Min(births))
	}
	return born, err
}

// checkTime fails for a time that the volume can't show, and warns of one that it may show wrongly.
func (h *History) checkTime(ctx context.Context, t time.Time) error {
	born, err := h.bornAfter(ctx, t)
	if err != nil {
		return err
	}
	sure, claimed, err := h.readHorizons(ctx)
	if err != nil {
		return err
	}
	now, horizon := h.tree.Now(), time.Unix(0, sure)
	switch retention := h.tree.Roster.History(now).Retention; {
	case t.After(now.Add(time.Second)):
		return errs.New(errs.Invalid, "%s is in the future: here it is %s", units.LocalTime(t), units.LocalTime(now))
	case !born.IsZero():
		return errs.New(errs.Invalid, "%s is before the volume was made, at %s: choose a later time", units.LocalTime(t), units.LocalTime(born))
	case t.Before(now.Add(-retention)):
		return errs.New(errs.Invalid, "%s is further back than this volume keeps history (--retention %s): choose a later time, or a snapshot",
			units.LocalTime(t), units.Retention(retention))
	case t.Before(horizon):
		return errs.New(errs.Invalid, "history from before %s has been dropped: choose a later time, or a snapshot", units.LocalTime(horizon))
	case t.UnixNano() < claimed:
		h.warnings.add(fmt.Sprintf("history from before %s may have been dropped, though no admin's order confirms that here: "+
			"if it was, files may be missing or older than they were then", units.LocalTime(time.Unix(0, claimed))))
	}
	return nil
}
