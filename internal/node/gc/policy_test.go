package gc

import (
	"testing"
	"time"

	"p2pfs/dht"
	"p2pfs/dht/blockstore"
	"p2pfs/internal/member"
)

func TestAllReplicasDropACopyOrNoneDoes(t *testing.T) {
	const expired, recent = testNow - int64(testRetention), testNow - int64(day)
	type replica struct {
		stamp, clock int64
		history      member.History
	}
	kept, purged := member.History{Retention: testRetention}, member.History{Retention: testRetention, PurgedBefore: justNow}
	for name, c := range map[string]struct {
		self, other  replica
		goes, blamed bool
	}{
		"expired on both":       {replica{expired, testNow, kept}, replica{expired, testNow, kept}, true, false},
		"a later copy":          {replica{expired, testNow, kept}, replica{recent, testNow, kept}, false, false},
		"a fast clock":          {replica{expired, testNow, kept}, replica{recent, 2 * testNow, kept}, false, false},
		"a longer retention":    {replica{expired, testNow, kept}, replica{expired, testNow, member.History{Retention: 2 * testRetention}}, false, true},
		"a shorter retention":   {replica{recent, testNow, kept}, replica{recent, testNow, member.History{}}, false, false},
		"purged on both":        {replica{recent, testNow, purged}, replica{recent, testNow, purged}, true, false},
		"purged only here":      {replica{recent, testNow, purged}, replica{recent, testNow, kept}, false, true},
		"purged only elsewhere": {replica{recent, testNow, kept}, replica{recent, testNow, purged}, false, false},
	} {
		var witnesses []dht.Witness
		var copies []dht.Copy
		for i, r := range []replica{c.self, c.other} {
			witnesses = append(witnesses, dht.Witness{Member: member.Member{ID: replicas[i]}, Clock: r.clock, History: r.history})
			copies = append(copies, dht.Copy{Holder: replicas[i], Stamp: r.stamp})
		}
		if v, stays := newPolicy(witnesses, replicas[0], 0).retained(copies, byStamp(dht.Rule.Deleted)); stays == c.goes || (v.keeper == replicas[1]) != c.blamed {
			t.Errorf("%s: it stays: %v, with %+v", name, stays, v)
		}
	}
}

func TestAnIdleVolumeIsLeftAloneUntilSomethingExpires(t *testing.T) {
	l := last{Wait: 10 * day, Used: 100}
	for _, c := range []struct {
		since   time.Duration
		changed bool
		used    int64
		want    bool
	}{
		{9 * day, false, 100, false}, {10 * day, false, 100, true}, {2 * time.Hour, true, 110, false},
		{day, true, 110, true}, {2 * time.Hour, true, 300, true}, {time.Minute, true, 300, false}, {-day, false, 100, true},
	} {
		if l.due(c.since, 30*day, c.changed, c.used, 800) != c.want {
			t.Errorf("%+v", c)
		}
	}
}

func TestADeletedInodeWaitsForEachReplicaThatHasRoomForIt(t *testing.T) {
	h := holding(keyOf(0), longAgo, false, blockstore.Head{Deleted: true})
	h.Copies = h.Copies[:2]
	for _, full := range []bool{false, true} {
		witnesses := witnessesWith(dht.Roots{})
		witnesses[2].Full = full
		if v := newPolicy(witnesses, replicas[0], hour).tombstone(listing(blockstore.PKB, h), h); v.drop != full {
			t.Errorf("the replica that lacks it is full: %v, and the verdict is %+v", full, v)
		}
	}
}
