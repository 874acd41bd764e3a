package journal

import (
	"context"
	"slices"
	"time"

	"p2pfs/block/chb"
	"p2pfs/block/pkb"
	"p2pfs/dht"
	"p2pfs/internal/errs"
	"p2pfs/internal/store"
)

// What got no majority is sent again after a pause that doubles, or at once when a member comes or goes.
const minRetry, maxRetry = 10 * time.Second, 5 * time.Minute

// Start begins sending.
func (j *Journal) Start() { j.work.Go(j.run) }

// Close ends sending. What is left stays for the next start.
func (j *Journal) Close() { j.work.Stop() }

// run sends whatever may go, until ctx ends.
func (j *Journal) run(ctx context.Context) {
	pause, retry := minRetry, time.NewTicker(minRetry)
	defer retry.Stop()
	for changed := j.cfg.DHT.Changed(); ; {
		select {
		case <-changed:
			// What only a minority has must go to a returning replica before what follows it does.
			changed = j.cfg.DHT.Changed()
			j.retry(true)
			pause = minRetry
			retry.Reset(pause)
		default:
		}
		var later <-chan time.Time
		if wait := j.sendDue(); wait > 0 {
			later = time.After(wait)
		}
		select {
		case <-ctx.Done():
			return
		case <-changed:
		case <-j.bell:
		case <-later:
		case <-retry.C:
			if pause = min(2*pause, maxRetry); !j.retryIfBehind() {
				pause = minRetry
			}
			retry.Reset(pause)
		}
	}
}

// behind reports whether any entry has failed to get a majority.
func (j *Journal) behind() bool {
	j.mu.Lock()
	defer j.mu.Unlock()
	return j.schedule.anyQueue(func(q *queue) bool { return q.behind })
}

func (j *Journal) retryIfBehind() (behind bool) {
	if behind = j.behind(); behind {
		j.retry(!j.cfg.DHT.Health().Degraded)
	}
	return behind
}

func (j *Journal) retry(all bool) {
	isolated := j.cfg.DHT.Isolated()
	j.mu.Lock()
	defer j.mu.Unlock()
	j.schedule.retry(all, isolated)
}

// sendDue starts the schedule's next batches, and returns how long versions that are due still linger.
func (j *Journal) sendDue() time.Duration {
	isolated := j.cfg.DHT.Isolated()
	j.mu.Lock()
	batches, wait := j.schedule.next(time.Now(), isolated)
	j.mu.Unlock()
	for _, b := range batches {
		j.work.Go(func(ctx context.Context) { j.send(ctx, b) })
	}
	j.moved.Fire() // entries may have got further, or stuck
	return wait
}

// send makes a batch's request, and tells the schedule how it went.
func (j *Journal) send(ctx context.Context, b *batch) {
	switch b.kind {
	case putVersions:
		outcomes := j.put(ctx, b, j.putVersions)
		j.mu.Lock()
		j.schedule.versionsSent(b, outcomes)
		j.mu.Unlock()
	case putBlocks:
		j.sendBlocks(ctx, b)
	case putTogether:
		j.sendTogether(ctx, b)
	case probeBlocks:
		stored, remote := j.cfg.DHT.Reuse(ctx, b.blockIDs())
		j.mu.Lock()
		j.schedule.probed(b, stored, remote, time.Now())
		j.mu.Unlock()
	}
	j.bell.Ring()
}

func (j *Journal) sendTogether(ctx context.Context, b *batch) {
	o := j.put(ctx, b, func(ctx context.Context, entries []*entry) ([]dht.Outcome, error) {
		chunks, err := j.blocksOfAll(ctx, b.blocks.entries)
		if err != nil {
			return nil, err
		}
		outcomes, err := j.putVersionsBy(entries, func(versions []*pkb.Version) []dht.Outcome {
			return []dht.Outcome{j.cfg.DHT.PutTogether(ctx, versions[0], slices.Concat(chunks...))}
		})
		if err == nil && outcomes[0].Majority {
			j.eraseOrWarn(new(store.Batch), b.blocks.entries)
		}
		return outcomes, err
	})
	j.mu.Lock()
	abandoned := j.schedule.togetherSent(b, o[0], time.Now())
	j.mu.Unlock()
	j.eraseOrWarn(new(store.Batch), abandoned)
}

func (j *Journal) sendBlocks(ctx context.Context, b *batch) {
	// With nobody to send to, the journal's own copy is enough. So what is deleted before anyone returns is never sent.
	local := j.cfg.DHT.Isolated() && !slices.ContainsFunc(b.blockIDs(), func(id chb.ID) bool { return j.cfg.DHT.Reachable(id) })
	outcomes := slices.Repeat([]dht.Outcome{{Stored: true}}, len(b.entries))
	if !local {
		outcomes = j.put(ctx, b, j.putBlocks)
	}
	j.mu.Lock()
	abandoned, refused := j.schedule.blocksSent(b, outcomes, local, time.Now())
	j.mu.Unlock()
	j.bell.Ring() // the next batch needn't wait for the disk

	var note store.Batch
	j.cfg.Reviewer.Record(&note, refused) // a file that has been deleted meanwhile can do without them
	j.eraseOrWarn(&note, abandoned)
	j.cfg.Reviewer.Recorded(refused)
}

// put makes a batch's request. If this node's own disk fails, every entry counts as refused.
func (j *Journal) put(ctx context.Context, b *batch, request func(context.Context, []*entry) ([]dht.Outcome, error)) []dht.Outcome {
	if j.cfg.Demoted != nil && j.cfg.Demoted() {
		return slices.Repeat([]dht.Outcome{{Refused: errs.New(errs.Denied, "this machine may no longer write")}}, len(b.entries))
	}
	if j.cfg.Permit != nil {
		sent, err := j.cfg.Permit(ctx)
		if errs.KindOf(err) == errs.Unreachable {
			return make([]dht.Outcome, len(b.entries))
		} else if err != nil {
			return slices.Repeat([]dht.Outcome{{Refused: err}}, len(b.entries))
		}
		defer sent()
	}
	outcomes, err := request(ctx, b.entries)
	if err == nil {
		return outcomes
	}
	if ctx.Err() == nil {
		j.cfg.Log.Error("can't work on the journal", "err", err)
	}
	return slices.Repeat([]dht.Outcome{{Refused: err}}, len(b.entries))
}
