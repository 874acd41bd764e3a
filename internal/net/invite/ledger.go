package invite

import (
	"errors"
	"log/slog"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"lukechampine.com/blake3"

	"p2pfs/block"
	"p2pfs/internal/errs"
	"p2pfs/internal/member"
	"p2pfs/internal/net/stack"
	"p2pfs/internal/store"
	"p2pfs/internal/wire"
)

// maxInvites bounds the records of tickets. Used ones make way for new ones.
const maxInvites = 1024

// record is stored in store.Invites, under the hash of a ticket's secret.
type record struct {
	Format  uint64      `cbor:"1,keyasint"`
	Role    member.Role `cbor:"2,keyasint"`
	Expires int64       `cbor:"3,keyasint"` // milliseconds since 1970
	UsedBy  *member.ID  `cbor:"4,keyasint,omitempty"`
	To      []byte      `cbor:"5,keyasint,omitempty"` // where to dial the joiner
}

func (r record) expired() bool { return time.Now().UnixMilli() >= r.Expires }

func (s secret) key() []byte {
	hash := blake3.Sum256(slices.Concat([]byte("p2pfs 1 ticket"), s[:]))
	return store.Invites.Key(hash[:])
}

// Ledger is the durable record of the tickets that this node has made, and answers the machines that redeem them.
type Ledger struct {
	self   member.Identity
	roster *member.Roster
	store  store.Store
	log    *slog.Logger
	writer sync.Mutex // queues the changes to store.Invites, so that each reads and writes in one step; it guards no memory
}

// NewLedger returns the ledger in st.
func NewLedger(self member.Identity, roster *member.Roster, st store.Store, log *slog.Logger) *Ledger {
	return &Ledger{self: self, roster: roster, store: st, log: log}
}

// add stores a ticket durably.
func (l *Ledger) add(key []byte, rec record) error {
	if err := l.insert(key, rec); err != nil {
		return err
	}
	return l.store.Sync()
}

func (l *Ledger) insert(key []byte, rec record) error {
	l.writer.Lock()
	defer l.writer.Unlock()
	var b store.Batch
	open, used, err := l.dropExpired(&b)
	switch {
	case err != nil:
		return err
	case open >= maxInvites:
		return errs.New(errs.NoSpace, "%d tickets are still unused: use one, or wait until some expire", open)
	case open+len(used) >= maxInvites:
		b.Delete(used[0])
	}
	b.Set(key, wire.Encode(rec))
	return l.store.Apply(&b)
}

func (l *Ledger) prune() error {
	l.writer.Lock()
	defer l.writer.Unlock()
	var b store.Batch
	if _, _, err := l.dropExpired(&b); err != nil || b.Empty() {
		return err
	}
	return l.store.Apply(&b)
}

// dropExpired adds deletions to b. Of the rest, it counts the open tickets and lists the used ones' keys.
func (l *Ledger) dropExpired(b *store.Batch) (open int, used [][]byte, err error) {
	err = store.Invites.Each(l.store, func(key, value []byte) error {
		var rec record
		switch {
		case wire.Decode(value, &rec) != nil || rec.expired():
			b.Delete(store.Invites.Key(key))
		case rec.UsedBy != nil:
			used = append(used, store.Invites.Key(key))
		default:
			open++
		}
		return nil
	})
	return open, used, err
}

// isOpen reports whether the ticket under key can still be redeemed by a new machine.
func (l *Ledger) isOpen(key []byte) bool {
	var rec record
	raw, err := l.store.Get(key)
	return err == nil && wire.Decode(raw, &rec) == nil && !rec.expired() && rec.UsedBy == nil
}

// ServeJoin answers a request on stack.ProtoJoin, and reports whether there was one.
// It calls extend once the peer has earned the time that a whole roster may take.
func (l *Ledger) ServeJoin(from member.ID, st network.Stream, extend func()) (answered bool) {
	var request joinRequest
	if stack.ReadMessage(st, maxJoinRequest, &request) != nil {
		return false
	}
	reply := joinReply{Format: block.Format}
	var err error
	switch {
	case request.Format != block.Format:
		reply.Verdict = otherFormat
	case request.Pass != nil:
		reply.Verdict = l.admitGuest(from, *request.Pass, extend)
	case request.Cert != nil:
		reply.Verdict, err = l.admitByCert(from, request.Cert, extend)
	default:
		reply.Verdict, err = l.admitByTicket(from, request, extend)
	}
	if err != nil {
		l.log.Error("can't add a member", "member", from, "err", err)
		reply.Verdict = inviterFailed
	} else if reply.Verdict == accepted {
		reply.Records = l.roster.Export()
	}
	stack.Answer(st, reply)
	return true
}

func (l *Ledger) admitGuest(id member.ID, pass member.Pass, extend func()) verdict {
	err := l.roster.Guests().Admit(id, pass)
	if err == nil {
		extend()
		return accepted
	}
	for v, refusal := range guestRefusals {
		if errors.Is(err, refusal) {
			return v
		}
	}
	return ticketUnknown
}

// admitByCert accepts a peer that its own certificate makes a member, as after a recovery.
func (l *Ledger) admitByCert(id member.ID, cert []byte, extend func()) (verdict, error) {
	err := l.roster.ImportUntrusted([][]byte{cert})
	if !l.roster.MayConnect(id) {
		return ticketUnknown, nil
	}
	if err == nil {
		l.log.Info("a member came with a certificate of its own", "member", id)
		extend()
	}
	return accepted, err
}

func (l *Ledger) admitByTicket(id member.ID, request joinRequest, extend func()) (verdict, error) {
	role, v, err := l.spend(id, request)
	if v != accepted {
		return v, err
	}
	// The ticket is spent durably before its bearer is admitted, so a crash can't let it make two members.
	if err := l.store.Sync(); err != nil {
		return inviterFailed, err
	}
	extend()
	if err = l.roster.Admit(l.self, id, request.Box, role); err == nil {
		l.log.Info("a ticket was redeemed", "member", id, "role", role)
	}
	return accepted, err
}

// spend binds a ticket to by. It doesn't sync.
func (l *Ledger) spend(by member.ID, request joinRequest) (member.Role, verdict, error) {
	if self, _ := l.roster.Lookup(l.self.ID()); self.Removed {
		return 0, ticketVoid, nil
	}
	l.writer.Lock()
	defer l.writer.Unlock()
	key := request.Secret.key()
	raw, err := l.store.Get(key)
	switch {
	case err != nil:
		return 0, inviterFailed, err
	case raw == nil && time.Now().Unix() >= request.Expires:
		return 0, ticketExpired, nil
	case raw == nil:
		return 0, ticketUnknown, nil
	}
	var rec record
	switch err := wire.Decode(raw, &rec); {
	case err != nil:
		return 0, inviterFailed, err
	case rec.UsedBy != nil && *rec.UsedBy != by:
		return 0, ticketUsed, nil
	case rec.UsedBy == nil && rec.expired():
		return 0, ticketExpired, nil
	}
	rec.UsedBy = &by
	var b store.Batch
	b.Set(key, wire.Encode(rec))
	if err := l.store.Apply(&b); err != nil {
		return 0, inviterFailed, err
	}
	return rec.Role, accepted, nil
}
