package dht

import (
	"context"
	"errors"
	"slices"

	"golang.org/x/sync/errgroup"

	"p2pfs/internal/await"
	"p2pfs/internal/errs"
	"p2pfs/internal/lease"
	"p2pfs/internal/member"
	"p2pfs/internal/placement"
	"p2pfs/internal/shelf"
)

const parallelPulls = 4

// shortfall is, for each range, how many of this node's blocks some replica was last seen to lack.
type shortfall map[placement.Range]int

// catchUp copies, from each replica that is online, what it has of this node's ranges.
func (d *DHT) catchUp(ctx context.Context, t *placement.Table) error {
	shared := map[member.ID]*rangeSet{}
	for r := range placement.Range(placement.Ranges) {
		if !t.Holds(d.cfg.Self, r) {
			continue
		}
		for _, id := range t.Current.Replicas(r) {
			if shared[id] == nil {
				shared[id] = new(rangeSet)
			}
			shared[id].add(r)
		}
	}
	var sources []member.ID
	for _, s := range t.Current.Slots {
		if shared[s.ID] != nil && s.ID != d.cfg.Self {
			sources = append(sources, s.ID)
		}
	}
	copied, short := []member.ID{d.cfg.Self}, shortfall{}
	var failed error
	for _, id := range d.nearestFirst(sources) {
		if err := d.copyFrom(ctx, t, id, shared[id], short); err == nil {
			copied = append(copied, id)
		} else if p := d.peer(id); !p.down() {
			failed = errors.Join(failed, err)
		}
	}
	if err := d.cfg.Store.Sync(); err != nil {
		return err
	}
	d.rounds.mu.Lock()
	d.rounds.short = short
	d.rounds.mu.Unlock()
	// Every acknowledged write is on a majority of the old replicas, so any majority has them all.
	for r := range placement.Range(placement.Ranges) {
		if t.MustCopy(d.cfg.Self, r) && !(placement.Quorum{t.Current.Replicas(r)}).MetBy(copied) {
			return failed
		}
	}
	d.rounds.copied.Store(t.Number)
	return failed
}

func (d *DHT) tagOf(ranges []placement.Range) (tag shelf.Tag) {
	for _, r := range ranges {
		tag.Mix(d.shelf.Summary(r).Tag)
	}
	return tag
}

func (d *DHT) copyFrom(ctx context.Context, t *placement.Table, from member.ID, set *rangeSet, short shortfall) error {
	ranges := set.list()
	reply, err := compareMethod.call(ctx, d, from, t, &compareRequest{*set, d.tagOf(ranges)})
	if err != nil || len(reply.Summaries) == 0 {
		return err
	}
	if len(reply.Summaries) != len(ranges) {
		return errs.New(errs.Corrupt, "malformed reply")
	}
	var differ rangeSet
	theirs := map[placement.Range]shelf.Summary{}
	for i, r := range ranges {
		if reply.Summaries[i].Tag != d.shelf.Summary(r).Tag {
			differ.add(r)
			theirs[r] = reply.Summaries[i]
		}
	}
	for _, kind := range shelf.Kinds {
		for request := (&listRequest{Kind: kind, Ranges: differ}); ; {
			page, err := listMethod.call(ctx, d, from, t, request)
			if err == nil {
				_, err = d.pull(ctx, from, kind, page.Items)
			}
			if err != nil {
				return err
			}
			if len(page.Items) < listItems {
				break
			}
			request.After = page.Items[len(page.Items)-1].Key[:]
		}
	}
	for r, their := range theirs {
		if mine := d.shelf.Summary(r); mine.Tag != their.Tag {
			short[r] = max(short[r], mine.Count-their.Count, their.Count-mine.Count, 1)
		}
	}
	return nil
}

// pull fetches the items that this node lacks and has room for. It reports for
// each whether it now has all that the peer had. It doesn't sync.
func (d *DHT) pull(ctx context.Context, from member.ID, kind shelf.Kind, items []shelf.Item) ([]bool, error) {
	if kind > shelf.Past {
		return nil, errs.New(errs.Corrupt, "unknown kind of block")
	}
	if d.hushed() && len(items) > 0 {
		return nil, errHushed
	}
	has := make([]bool, len(items))
	pulls, ctx := errgroup.WithContext(ctx)
	pulls.SetLimit(parallelPulls)
	var batch []int
	var size int64
	flush := func() {
		part := batch
		pulls.Go(func() error { return d.pullBatch(ctx, from, kind, items, part, has) })
		batch, size = nil, 0
	}
	for i, it := range items {
		mine, held, err := d.shelf.Held(kind, it.Key)
		if err != nil {
			return nil, errors.Join(err, pulls.Wait())
		}
		if has[i] = held && mine.Tag == it.Tag; has[i] || !held && it.Size > d.shelf.Room(kind) {
			continue
		}
		if batch, size = append(batch, i), size+it.Size; BatchFull(len(batch), int(size)) {
			flush()
		}
	}
	flush()
	return has, pulls.Wait()
}

func (d *DHT) pullBatch(ctx context.Context, from member.ID, kind shelf.Kind, items []shelf.Item, batch []int, has []bool) error {
	for len(batch) > 0 && ctx.Err() == nil {
		t, request := d.table.Load(), &fetchRequest{Kind: kind}
		for _, i := range batch {
			request.Keys = append(request.Keys, items[i].Key)
		}
		reply, err := fetchMethod.call(ctx, d, from, t, request)
		if err != nil {
			return err
		}
		if reply.Answered < 1 || reply.Answered > len(batch) ||
			slices.ContainsFunc(reply.Blocks, func(b keyed) bool { return !slices.Contains(request.Keys, b.Key) }) {
			return errs.New(errs.Corrupt, "malformed reply")
		}
		results, err := d.hold(ctx, caller{member.Member{ID: from}, t.Number}, kind, reply.Blocks, false)
		if errs.KindOf(err) == errs.NoSpace {
			return nil // a full disk is like a full store: the others keep these blocks
		}
		if err != nil {
			return err
		}
		if kind == shelf.PKB {
			_ = d.leaseWritten(ctx, caller{}, &putRequest{Blocks: reply.Blocks}, results) // it waits for nothing
		}
		whole := map[shelf.Key]bool{}
		for n, b := range reply.Blocks {
			if !results[n].Stored && results[n].Refusal != errs.NoSpace {
				return errs.New(errs.Corrupt, "%s sent a block that can't be accepted", from)
			}
			whole[b.Key] = results[n].Stored
		}
		for _, i := range batch[:reply.Answered] {
			has[i] = whole[items[i].Key]
		}
		batch = batch[reply.Answered:]
	}
	return ctx.Err()
}

// SetUnsent names a function that reports whether this node has CHBs to send that
// its own replicas link already. Others don't copy from it meanwhile, or they
// would replace files that they can read by ones that they can't.
func (d *DHT) SetUnsent(unsent func() bool) { d.unsent.Store(&unsent) }

func (d *DHT) serveCompare(ctx context.Context, _ caller, request *compareRequest) (*compareReply, error) {
	const polls = 20
	for i, unsent := 0, d.unsent.Load(); unsent != nil && (*unsent)(); i++ {
		if i == polls || await.Sleep(ctx, lease.MaxWait/polls) != nil {
			return nil, errs.New(errs.Busy, "still sending what it wrote while apart")
		}
	}
	// The caller takes the reply to mean that no write under an older table can follow, even after a crash.
	if err := d.cfg.Store.Sync(); err != nil {
		return nil, err
	}
	reply, ranges := new(compareReply), request.Ranges.list()
	if d.tagOf(ranges) != request.Tag {
		for _, r := range ranges {
			reply.Summaries = append(reply.Summaries, d.shelf.Summary(r))
		}
	}
	return reply, nil
}

func (d *DHT) serveList(_ context.Context, _ caller, request *listRequest) (*listReply, error) {
	if request.Kind > shelf.Past {
		return nil, errs.New(errs.Corrupt, "unknown kind of block")
	}
	reply := new(listReply)
	for _, r := range request.Ranges.list() {
		var err error
		if reply.Items, err = d.shelf.List(reply.Items, request.Kind, r, request.After, listItems); err != nil {
			return nil, err
		}
	}
	return reply, nil
}
