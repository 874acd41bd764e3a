package local

import (
	"bytes"
	"slices"
	"time"

	"p2pfs/dht/placement"
	"p2pfs/internal/errs"
	"p2pfs/internal/member"
	"p2pfs/internal/store"
	"p2pfs/internal/wire"
)

// A chain keeps its latest tables within these limits, and always the last.
const (
	maxChain      = 64
	maxChainBytes = 1 << 20
)

// chain is the tables from the last that an admin has attested up to this node's, with which it
// proves that to a node that has missed some. All its signatures have been verified. It is never changed.
type chain struct {
	table *placement.Table
	links []placement.Signed // the last is table's; none for placement.None
}

func chainKey() []byte { return store.Table.Key([]byte("chain")) }

// Authority returns who may sign tables now.
func (e *Env) Authority() placement.Authority {
	return placement.Authority{Volume: e.Roster.Volume(), Self: e.Self, Members: e.Roster.Members(), Former: e.Roster.Former()}
}

// loadChain returns the stored chain. A node trusts the table on its own disk even
// without signatures, as a volume's first table and those of format 1 have none.
func loadChain(env *Env) (chain, error) {
	raw, err := env.Store.Get(store.Table.Key())
	if raw == nil {
		return chain{table: placement.None()}, err
	}
	var c chain
	if c.table, err = placement.Parse(raw); err != nil {
		return c, err
	}
	record, err := env.Store.Get(chainKey())
	if wire.Decode(record, &c.links) != nil || !bytes.Equal(c.last().Table, raw) {
		c.links = []placement.Signed{{Table: raw}}
		c = c.attested(env, env.Authority())
	}
	return c, err
}

func (c chain) save(b *store.Batch) {
	b.Set(store.Table.Key(), c.table.Raw())
	b.Set(chainKey(), wire.Encode(c.links))
}

func (c chain) last() placement.Signed {
	if len(c.links) == 0 {
		return placement.Signed{}
	}
	return c.links[len(c.links)-1]
}

// with returns c with more attestations of its table. An admin's makes the earlier tables needless.
func (c chain) with(a placement.Authority, attestations ...placement.Signature) chain {
	last := c.last()
	last.Attestations = slices.Concat(last.Attestations, attestations)
	c.links = append(slices.Clone(c.links[:len(c.links)-1]), last)
	size := len(wire.Encode(c.links))
	for byAdmin := a.ByAdmin(last.Attestations); len(c.links) > 1 && (byAdmin || len(c.links) > maxChain || size > maxChainBytes); {
		size, c.links = size-len(wire.Encode(c.links[0])), c.links[1:]
	}
	return c
}

// attested returns c with this node's own attestation, if it may give that.
func (c chain) attested(env *Env, a placement.Authority) chain {
	if env.Guest || !a.MayAttest(c.last()) || slices.ContainsFunc(c.last().Attestations, func(s placement.Signature) bool { return s.By == a.Self }) {
		return c.with(a)
	}
	return c.with(a, a.Attest(env.Key, c.table))
}

// attestation is the last that a member has sent of its own table.
type attestation struct {
	digest placement.Digest
	placement.Signature
}

// attestations gathers each member's word on a table that this node can't accept on less than a majority's.
type attestations map[member.ID]attestation

// add notes from's own attestation in s, and returns s with those that other members have sent of the same table.
func (heard attestations) add(from member.ID, t *placement.Table, s placement.Signed) placement.Signed {
	if i := slices.IndexFunc(s.Attestations, func(a placement.Signature) bool { return a.By == from }); i >= 0 {
		heard[from] = attestation{t.Digest(), s.Attestations[i]}
	}
	var known []placement.Signature
	for _, a := range heard {
		if a.digest == t.Digest() {
			known = append(known, a.Signature)
		}
	}
	slices.SortFunc(known, func(a, b placement.Signature) int { return a.By.Compare(b.By) })
	s.Attestations = append(known, s.Attestations...)
	return s
}

// Endorsements of a table that starts a new log count only on a node that has given one within restartFor, to one of
// its last maxRestarts. Such a table outranks all others, so one that was kept back could undo many later ones.
const (
	restartFor  = time.Minute
	maxRestarts = 8
)

type restart struct {
	digest   placement.Digest
	endorsed time.Time
}

// pending is what a node knows of tables that it hasn't adopted.
type pending struct {
	heard    attestations
	restarts []restart
}

func (p *pending) noteRestart(t *placement.Table) {
	p.restarts = append(p.restarts[max(len(p.restarts)+1-maxRestarts, 0):], restart{t.Digest(), time.Now()})
}

func (p *pending) awaitsRestart(t *placement.Table) bool {
	return slices.ContainsFunc(p.restarts, func(r restart) bool { return r.digest == t.Digest() && time.Since(r.endorsed) < restartFor })
}

// extend returns c with those of a member's tables that count, and reports whether that differs from c.
func (c chain) extend(env *Env, p *pending, from member.ID, theirs []placement.Signed) (_ chain, changed bool, err error) {
	if len(theirs) > maxChain {
		return c, false, errs.New(errs.Corrupt, "more than %d placement tables", maxChain)
	}
	if env.IsGuest(from) {
		from = member.ID{} // its own word counts for nothing, and takes no room
	}
	a := env.Authority()
	for _, s := range theirs {
		next, err := placement.Parse(s.Table)
		if err != nil {
			return c, changed, err
		}
		byAdmin := a.ByAdmin(c.last().Attestations)
		if bytes.Equal(s.Table, c.table.Raw()) {
			if admins := a.AdminAttestations(next, s.Attestations); !byAdmin && len(admins) > 0 {
				c, changed = c.with(a, admins...), true
			}
			continue
		}
		if next.Origin != c.table.Origin && !p.awaitsRestart(next) {
			s.Endorsements = nil
		}
		if proof, counts := a.Accept(c.table, byAdmin, next, p.heard.add(from, next, s)); counts {
			c, changed = chain{next, append(slices.Clip(c.links), proof)}.attested(env, a), true
		}
	}
	return c, changed, nil
}
