package dht_test

import (
	"context"
	"encoding/binary"
	"errors"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"p2pfs/block"
	"p2pfs/block/chb"
	"p2pfs/block/pkb"
	"p2pfs/dht"
	"p2pfs/dht/blockstore"
	"p2pfs/dht/internal/replica"
	"p2pfs/dht/internal/rpc"
	"p2pfs/dht/lease"
	"p2pfs/internal/errs"
	"p2pfs/internal/member"
	"p2pfs/internal/syncutil"
	"p2pfs/internal/wire"
)

const (
	smallStore = 4 << 20
	allowance  = smallStore / 64
	frameStart = 10 // bytes before a message's body
)

// send makes a request that the machine's own DHT knows nothing of.
func send[Request, Reply any](from, to *machine, method rpc.Method[Request, Reply], request *Request) (*Reply, error) {
	ping, err := from.Call(from.v.ctx, to.id, rpc.Chain.Frame(0, &from.id))
	if err != nil {
		return nil, err
	}
	reply, err := from.Call(from.v.ctx, to.id, method.Frame(binary.BigEndian.Uint64(ping[2:]), request))
	if err != nil {
		return nil, err
	}
	return method.Parse(reply)
}

// withBody returns a reply with another body.
func withBody(reply []byte, body any) []byte {
	return wire.Append(slices.Clone(reply[:frameStart]), body)
}

func isOK(op rpc.Op, request, reply []byte) bool {
	return rpc.Op(request[1]&0x7f) == op && len(reply) > frameStart && reply[1] == 0
}

func (v *volume) blocks(count, size int) (blocks []chb.Block) {
	for range count {
		blocks = append(blocks, v.block(size))
	}
	return blocks
}

func (m *machine) holdsBytes(blocks []chb.Block) (size int) {
	for _, b := range blocks {
		if _, held, _ := m.Blocks().Held(blockstore.CHB, b.ID); held {
			size += len(b.Data)
		}
	}
	return size
}

func TestAStorageMemberGetsNoMoreGarbageStoredThanItsAllowance(t *testing.T) {
	run(t, table, []int64{smallStore, smallStore}, func(v *volume, m []*machine) {
		liar := v.join(member.Storage, roomy)
		m[0].sync()
		garbage := v.blocks(100, 10<<10)
		must(liar.Blocks().HoldBlocks(garbage))
		expect := func(when string, machines ...*machine) {
			for _, honest := range machines {
				honest.sync()
				// A writer passes on what it has taken.
				if got := honest.holdsBytes(garbage); got == 0 || got > len(machines)*allowance {
					v.Fatalf("%s, n%d holds %d bytes of garbage", when, honest.index, got)
				}
			}
		}
		expect("after some rounds", m...)
		before := m[0].holdsBytes(garbage) + m[1].holdsBytes(garbage)
		m[1].stop()
		m[1].start(smallStore)
		var items []blockstore.Item
		for _, b := range garbage {
			items = append(items, blockstore.Item{Key: b.ID}) // of no size, it says
		}
		_, _ = send(liar, m[1], rpc.Method[fields, fields]{Op: rpc.OpOffer}, &fields{1: blockstore.CHB, 2: items})
		if expect("after a restart and an offer", m...); m[0].holdsBytes(garbage)+m[1].holdsBytes(garbage) > before+allowance {
			v.Error("the allowance has come back")
		}

		time.Sleep(time.Minute)
		var listings atomic.Int32
		v.intercept(func(from, _ *machine, request, reply []byte) []byte {
			if from != liar && (isOK(rpc.OpList, request, reply) || isOK(rpc.OpSurvey, request, reply)) {
				listings.Add(1)
			}
			return reply
		})
		if time.Sleep(time.Minute); listings.Load() > 0 {
			v.Errorf("%d listings in an idle minute", listings.Load())
		}
		joiner := v.join(member.Writer, smallStore)
		if expect("after a join", m[0], m[1], joiner); !m[0].placed(joiner) {
			v.Error("the joiner has no place")
		}
	})
}

func TestAnEndlessListingEndsARoundAllTheSame(t *testing.T) {
	run(t, table, []int64{smallStore, smallStore}, func(v *volume, m []*machine) {
		liar := v.join(member.Storage, smallStore)
		m[0].sync()
		first := v.block(100)
		first.ID[0], first.ID[1] = 0, 0
		var next atomic.Uint64
		v.intercept(func(from, to *machine, request, reply []byte) []byte {
			if to != liar || !isOK(rpc.OpList, request, reply) {
				return reply
			}
			items := make([]blockstore.Item, rpc.ListItems)
			for i := range items {
				items[i].Size = roomy
				binary.BigEndian.PutUint64(items[i].Key[8:], next.Add(1))
			}
			return withBody(reply, fields{1: items})
		})
		m[1].stop()
		must(liar.Blocks().HoldBlocks([]chb.Block{first}))
		if m[0].sync(); next.Load() <= rpc.ListItems {
			v.Error("the liar wasn't asked for a second page")
		}
	})
}

func TestAStorageMemberHandsOverAllThatVersionsLeadTo(t *testing.T) {
	run(t, table, []int64{smallStore}, func(v *volume, m []*machine) {
		source, late := v.join(member.Storage, smallStore), v.join(member.Storage, smallStore)
		m[0].sync()
		late.stop()
		var all []chb.Block
		for n := range uint64(2) { // the first version is a past one by the end
			leaves := v.blocks(20, 10<<10)
			var links []chb.ID
			for _, b := range leaves {
				links = append(links, b.ID)
			}
			node, _ := chb.Seal(block.Keys{}, []byte("node"), links)
			all = append(append(all, leaves...), node)
			m[0].PutBlocks(v.ctx, append(leaves, node))
			w := pkb.Writer{Volume: v.roster.Volume(), Member: m[0].self.Key, Rand: v.random}
			m[0].PutVersions(v.ctx, []*pkb.Version{must(w.Seal(pkb.NewKey(block.Secret{1}), pkb.Draft{Vector: pkb.Vector{{N: n + 1}}, Links: []chb.ID{node.ID}}))})
		}
		m[0].stop()
		late.start(smallStore)
		if late.sync(); late.holdsBytes(all) != source.holdsBytes(all) || late.holdsBytes(all) < 4*allowance {
			v.Fatalf("%d bytes of %d were copied", late.holdsBytes(all), source.holdsBytes(all))
		}
		// What has been proven counts against the allowance no longer.
		unlinked := v.blocks(5, 10<<10)
		must(source.Blocks().HoldBlocks(unlinked))
		if late.sync(); late.holdsBytes(unlinked) != source.holdsBytes(unlinked) {
			v.Error("the allowance hasn't come back")
		}
	})
}

// noOwner has nothing cached, and nothing to send.
type noOwner struct{}

func (noOwner) Flush(context.Context, pkb.ID)                       {}
func (noOwner) LastProgress() time.Time                             { return time.Time{} }
func (noOwner) Forget(pkb.ID)                                       {}
func (noOwner) Seen(context.Context, pkb.ID, pkb.Vector, bool) bool { return false }
func (noOwner) Unsent(pkb.ID) bool                                  { return false }

// acquire takes a lease within a call's 15 s, and returns the locks that it was told of and how long that took.
func (m *machine) acquire(id pkb.ID, mode lease.Mode) (others []lease.Lock, took time.Duration, err error) {
	ctx, cancel := context.WithTimeout(m.v.ctx, 15*time.Second)
	defer cancel()
	start := time.Now()
	m.Leases().SetOwner(noOwner{})
	held, err := m.Leases().Acquire(ctx, id, mode, false, func(ctx context.Context, id pkb.ID, a *lease.Attempt) (bool, error) {
		result, err := m.Get(ctx, dht.Query{ID: id, MayLack: true, Attempt: a})
		return !result.Degraded, err
	})
	if held == nil && err == nil {
		err = errs.Unreachable
	}
	defer held.Release()
	return held.Others(), time.Since(start), err
}

func TestOnlyWritersTakeExclusiveLeasesOnInodes(t *testing.T) {
	run(t, table, equal(1), func(v *volume, m []*machine) {
		reader, storage := v.join(member.Reader, 0), v.join(member.Storage, 0)
		version, claim := m[0].version(1, 1), &lease.Claim{Turn: lease.Turn{Run: 1}, Mode: lease.Exclusive + 1, Seq: 1}
		for _, from := range []*machine{reader, storage} {
			_, get := send(from, m[0], replica.Get, &replica.GetRequest{ID: version.ID, Claim: claim})
			_, put := send(from, m[0], replica.Put, &replica.PutRequest{
				Kind: blockstore.PKB, Blocks: []replica.Keyed{{Key: version.ID, Data: version.Raw}}, Run: 1, Claims: []*lease.Claim{claim},
			})
			_, past := send(from, m[0], replica.Put, &replica.PutRequest{
				Kind: blockstore.Past, Blocks: []replica.Keyed{{Key: blockstore.PastKey(version.ID, version.Hash), Data: version.Raw}},
			})
			if !errors.Is(get, errs.Denied) || !errors.Is(put, errs.Denied) || !errors.Is(past, errs.Denied) {
				v.Errorf("n%d got %v with a read, %v with a write and %v for a past version", from.index, get, put, past)
			}
		}
		if _, _, err := reader.acquire(lease.LockID(version.ID), lease.Exclusive); err != nil {
			v.Errorf("a reader can't lock: %v", err)
		}
	})
}

func TestAReaderThatKeepsItsLeasesIsCutOff(t *testing.T) {
	for name, answer := range map[string]*lease.Answer{"later": {Sending: true}, "silence": nil} {
		t.Run(name, func(t *testing.T) {
			run(t, table, equal(3), func(v *volume, m []*machine) {
				reader := v.join(member.Reader, 0)
				for i := range byte(3) {
					_, _, err := reader.acquire(pkb.ID{i}, lease.Shared)
					check(err)
				}
				serve := *reader.handler.Load()
				reader.Serve(func(ctx context.Context, from member.ID, request []byte) []byte {
					if rpc.Op(request[1]) != rpc.OpRecall {
						return serve(ctx, from, request)
					} else if answer == nil {
						return nil
					}
					_ = syncutil.Sleep(ctx, 50*time.Millisecond)
					return withBody(serve(ctx, from, rpc.Chain.Frame(0, &from)), answer)
				})
				for i, limit := range []time.Duration{lease.MaxWait + lease.Term + time.Second/10, time.Second, time.Second} {
					if _, took, err := m[0].acquire(pkb.ID{byte(i)}, lease.Exclusive); err != nil || took > limit {
						v.Fatalf("lease %d took %v: %v", i, took, err)
					}
				}
				if _, _, err := reader.acquire(pkb.ID{9}, lease.Shared); !errors.Is(err, lease.ErrCutOff) {
					v.Errorf("the reader's next claim gave %v", err)
				}
				if got, err := reader.Get(v.ctx, dht.Query{ID: pkb.ID{9}, MayLack: true}); err != nil || got.Degraded {
					v.Errorf("it can't read: %+v, %v", got, err)
				}
				time.Sleep(15 * time.Second)
				if _, _, err := reader.acquire(pkb.ID{9}, lease.Shared); err != nil {
					v.Errorf("after its time, it gets %v", err)
				}
			})
		})
	}
}

func TestOneLyingReplicaKeepsNoLeaseOrLockFromAnyone(t *testing.T) {
	id := lease.LockID(pkb.ID{1})
	recall := rpc.Method[lease.Recall, lease.Answer]{Op: rpc.OpRecall}
	for name, lie := range map[string]func(liar, asker *machine, claim *lease.Claim, reply *replica.GetReply){
		"no grant":  func(_, _ *machine, _ *lease.Claim, r *replica.GetReply) { r.Grant = nil },
		"a refusal": func(_, _ *machine, _ *lease.Claim, r *replica.GetReply) { r.Grant = &lease.Grant{Refused: true} },
		"a false lock": func(_, _ *machine, _ *lease.Claim, r *replica.GetReply) {
			r.Grant.Locks = []lease.Locks{{Run: 7, Seq: 7, List: []lease.Lock{{ID: id, Mode: lease.Exclusive}}}}
		},
		"a false recall": func(liar, asker *machine, c *lease.Claim, _ *replica.GetReply) {
			liar.v.calls.Go(func(ctx context.Context) {
				(*asker.handler.Load())(ctx, liar.id, recall.Frame(0, &lease.Recall{Run: c.Turn.Run, ID: id, Seq: c.Seq}))
			})
		},
	} {
		t.Run(name, func(t *testing.T) {
			run(t, table, withClient, func(v *volume, m []*machine) {
				v.intercept(func(from, to *machine, request, reply []byte) []byte {
					if to != m[0] || !isOK(rpc.OpGet, request, reply) { // it is the nearest
						return reply
					}
					var asked replica.GetRequest
					check(wire.Decode(request[frameStart:], &asked))
					answer := must(replica.Get.Parse(reply))
					if answer.Grant != nil {
						lie(to, from, asked.Claim, answer)
					}
					return withBody(reply, answer)
				})
				if others, took, err := m[3].acquire(id, lease.Exclusive); err != nil || len(others) > 0 || took > time.Second {
					v.Errorf("after %v, the claim gave %v and %v", took, others, err)
				}
			})
		})
	}
}

func TestASilentReplicaHoldsUpNoListingOfHistory(t *testing.T) {
	run(t, table, withClient, func(v *volume, m []*machine) {
		var d data
		m[3].write(&d, 1)
		v.intercept(func(_, to *machine, request, reply []byte) []byte {
			if to == m[0] && isOK(rpc.OpHistory, request, reply) {
				_ = syncutil.Sleep(v.calls.Context(), time.Minute)
			}
			return reply
		})
		ctx, cancel := context.WithTimeout(v.ctx, 15*time.Second)
		defer cancel()
		if heads, degraded, err := m[3].History(ctx, d.versions[0].ID); len(heads) != 1 || degraded || err != nil {
			v.Errorf("got %d heads, degraded %v, %v", len(heads), degraded, err)
		}
	})
}

func TestAFloodFromANonWriterIsHeldToItsRate(t *testing.T) {
	run(t, table, equal(1), func(v *volume, m []*machine) {
		served := func(role member.Role) (count int) {
			from := v.join(role, 0)
			for start, tries := time.Now(), 0; time.Since(start) < 2*time.Second && tries < 300; tries++ {
				if _, err := rpc.Gossip.Parse((*m[0].handler.Load())(v.ctx, from.id, rpc.Gossip.Frame(0, new(rpc.News)))); err == nil {
					count++
				}
			}
			return count
		}
		if storage, writer := served(member.Storage), served(member.Writer); storage < 100 || storage > 125 || writer != 300 {
			v.Errorf("in 2 s, a storage member had %d requests served, and a writer %d", storage, writer)
		}
	})
}

func TestAFormerWritersVersionsCountOnlyIfTheyAreListed(t *testing.T) {
	run(t, table, equal(2), func(v *volume, m []*machine) {
		liar, thief, reader := v.join(member.Storage, roomy), v.join(member.Writer, 0), v.join(member.Reader, 0)
		m[0].sync()
		var d data
		thief.write(&d, 2)
		past := d.versions[0]
		thief.write(&d, 2)
		thief.stop()
		check(m[0].PublishRemoval(v.ctx, must(v.roster.RemovalAt(m[0].self, thief.id, m[0].Cutoff(v.ctx, thief.id))), false))
		check(m[0].ListVersions(v.ctx, m[0].self, thief.id))
		if len(v.roster.Roots()) != 1 {
			v.Fatalf("the roster has the roots %x", v.roster.Roots())
		}

		forged := []*pkb.Version{thief.version(0, 99), thief.version(7, 99)}
		must(liar.Blocks().HoldVersions(forged))
		forgedPast := thief.version(0, 98)
		must(liar.Blocks().HoldPast([]*pkb.Version{forgedPast}))
		liar.PutVersions(v.ctx, forged)
		m[0].sync()
		passed := thief.version(8, 99)
		if m[1].PutVersions(v.ctx, []*pkb.Version{passed}); m[0].has(passed) {
			v.Error("a writer has passed on a version that was signed after the list")
		}
		if m[0].sync(); m[0].has(passed) {
			v.Error("a round has copied that version from the writer")
		}
		m[1].stop() // so that every majority has the liar
		reader.read(&d)
		if m[0].has(forged[0]) || m[0].has(forged[1]) || must(m[0].Blocks().Version(past.ID, forgedPast.Hash)) != nil {
			v.Error("a replica has taken a version that was signed after the list")
		}

		// The liar alone is left, and what is listed can be had from it.
		m[0].stop()
		if got, err := reader.Version(v.ctx, past.ID, past.Hash); err != nil || got.Hash != past.Hash {
			v.Errorf("a listed version gave %v", err)
		}
		if _, err := reader.Version(v.ctx, forged[0].ID, forged[0].Hash); err == nil {
			v.Error("the reader has taken an unlisted version")
		}
	})
}

func TestAVerifiedVersionIsNotTakenWithAnotherProof(t *testing.T) {
	run(t, table, equal(2), func(v *volume, m []*machine) {
		w, key := pkb.Writer{Volume: v.roster.Volume(), Member: m[0].self.Key, Rand: v.random}, pkb.NewKey(block.Secret{1})
		unsigned := pkb.Unsigned{Version: must(w.Encrypt(key, pkb.Draft{Vector: pkb.Vector{{N: 1}}})), Key: key}
		good := w.Sign(unsigned)
		m[1].Trust(good[0])
		w.Volume[0]++
		if m[0].PutVersions(v.ctx, w.Sign(unsigned)); m[1].has(good[0]) {
			v.Error("a replica has taken a copy that no reader could verify")
		}
		if m[0].PutVersions(v.ctx, good); !m[1].has(good[0]) {
			v.Error("the good copy was refused")
		}
	})
}
