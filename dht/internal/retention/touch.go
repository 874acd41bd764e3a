package retention

import (
	"cmp"
	"context"
	"slices"

	"p2pfs/block/chb"
	"p2pfs/dht/internal/rpc"
	"p2pfs/dht/placement"
	"p2pfs/internal/errs"
	"p2pfs/internal/member"
)

var touchMethod = rpc.Method[[]chb.ID, []touched]{Op: rpc.OpTouch, Placed: true, Bulk: true, Counted: true, Listing: true}

type touched uint8

const (
	touchedNothing touched = iota
	touchedLeaf
	touchedLinked
)

// Touch has a majority keep CHBs, and all that they link, through any collection
// that is under way. The error is errs.NotExist if one has been collected.
// Without a majority it touches all the copies that it can, which then stay, and the error is errs.Unreachable.
func (k *Keeper) Touch(ctx context.Context, ids []chb.ID) error {
	return k.TouchChosen(ctx, ids, func(chb.ID) bool { return true })
}

// TouchChosen is Touch, but passes over each block that isn't chosen, with all that it links.
func (k *Keeper) TouchChosen(ctx context.Context, ids []chb.ID, chosen func(chb.ID) bool) (err error) {
	if !k.cfg.Locator.Exact() {
		return nil // nothing is collected
	}
	var short error
	followed := map[chb.ID]bool{}
	passedOver := func(id chb.ID) bool { return !chosen(id) }
	for ids = slices.DeleteFunc(slices.Clone(ids), passedOver); len(ids) > 0; {
		part := ids[:min(len(ids), rpc.ListItems)]
		var found map[chb.ID]touched
		k.cfg.View.OnLatest(ctx, func(t *placement.Table) bool {
			found, err = k.touch(ctx, t, part)
			return err == nil
		})
		if found == nil {
			return err
		}
		short = cmp.Or(short, err)
		for _, id := range part {
			if found[id] == touchedLinked && !followed[id] {
				data, _, err := k.cfg.Fetch(ctx, id)
				if err != nil {
					return err
				}
				links, _ := chb.Links(data) // it has been verified
				ids, followed[id] = append(ids, slices.DeleteFunc(slices.Clone(links), passedOver)...), true
			}
		}
		ids = ids[len(part):]
	}
	return short
}

func (k *Keeper) touch(ctx context.Context, t *placement.Table, ids []chb.ID) (found map[chb.ID]touched, short error) {
	replicas, parts := rpc.Split(len(ids), func(i int) []member.ID { return t.Quorum(placement.RangeOf(ids[i])).Members() })
	replies := rpc.AskAll(k.cfg.Env.Work, replicas, func(to member.ID) (*[]touched, error) {
		reply, err := touchMethod.CallAt(ctx, k.cfg.Net, to, t, new(rpc.Pick(ids, parts[to])))
		if err == nil && len(*reply) != len(parts[to]) {
			return nil, rpc.ErrMalformed
		}
		return reply, err
	}).Replies(ctx)
	if ctx.Err() != nil {
		return nil, ctx.Err()
	}
	found = map[chb.ID]touched{}
	for from, reply := range replies {
		for n, i := range parts[from] {
			found[ids[i]] = max(found[ids[i]], (*reply)[n])
		}
	}
	for _, id := range ids {
		if !t.Quorum(placement.RangeOf(id)).Met(func(from member.ID) bool { return replies[from] != nil }) {
			short = errs.New(errs.Unreachable, "too few replicas of block %s are online", id)
		} else if found[id] == touchedNothing { // one copy that stays is enough, as the others catch up from it
			return nil, errs.New(errs.NotExist, "block %s is no longer kept", id)
		}
	}
	return found, short
}

func (k *Keeper) serveTouch(_ context.Context, from rpc.Caller, ids *[]chb.ID) (*[]touched, error) {
	if from.Role < member.Writer || len(*ids) > rpc.ListItems {
		return nil, errs.New(errs.Denied, "only writers touch blocks, %d at a time", rpc.ListItems)
	}
	held, err := k.cfg.Env.Blocks.Touch(*ids)
	if err != nil {
		return nil, err
	}
	reply := make([]touched, len(*ids))
	for i, id := range *ids {
		if it, ok := held[id]; it.Linked {
			reply[i] = touchedLinked
		} else if ok {
			reply[i] = touchedLeaf
		}
	}
	return &reply, k.cfg.Env.Store.Sync()
}
