package dht

import (
	"p2pfs/dht/blockstore"
	"p2pfs/dht/internal/coopcache"
	"p2pfs/dht/internal/local"
	"p2pfs/dht/internal/peers"
	"p2pfs/dht/internal/presence"
	"p2pfs/dht/internal/quorum"
	"p2pfs/dht/internal/reconfig"
	"p2pfs/dht/internal/replica"
	"p2pfs/dht/internal/retention"
	"p2pfs/dht/internal/rpc"
	"p2pfs/dht/internal/survey"
	"p2pfs/internal/member"
	"p2pfs/internal/net/transport"
	"p2pfs/internal/store"
)

// The types of reads and writes.
//
//nolint:revive // each is described where it is declared
type (
	Query   = quorum.Query
	Result  = quorum.Result
	Outcome = quorum.Outcome
	Many    = quorum.Many
)

// The types of listings.
//
//nolint:revive // each is described where it is declared
type (
	Scope        = survey.Scope
	RangeListing = survey.RangeListing
	Holding      = survey.Holding
	Copy         = survey.Copy
)

// The types of garbage collection.
//
//nolint:revive // each is described where it is declared
type (
	User       = retention.User
	Roots      = retention.Roots
	Prefix     = blockstore.Prefix
	Rule       = retention.Rule
	Collection = retention.Collection
	Witness    = retention.Witness
)

// The types of reports.
//
//nolint:revive // each is described where it is declared
type (
	Amount    = local.Amount
	Sources   = coopcache.Sources
	Repair    = peers.Repair
	Impact    = reconfig.Impact
	Absence   = presence.Absence
	LastState = presence.LastState
)

// OtherRelease says how a member's release differs from this node's.
type OtherRelease = transport.OtherRelease

// The values of OtherRelease.
const (
	OlderRelease = transport.OlderRelease
	NewerRelease = transport.NewerRelease
)

// MaxMany is the most queries that GetMany takes.
const MaxMany = replica.MaxMany

// MaxKeys is the most keys in a Scope.
const MaxKeys = rpc.ListItems

// BatchFull reports whether a write of so many blocks and bytes should take no more.
func BatchFull(blocks, bytes int) bool { return rpc.BatchFull(blocks, bytes) }

// PrefixOf returns the start of a key.
func PrefixOf(key blockstore.Key) Prefix { return blockstore.PrefixOf(key) }

// RequireRefill notes in a store, which no node has open, that it has lost records.
// Its node then counts for nothing until it has been refilled.
func RequireRefill(st store.Store) error { return local.RequireRefill(st) }

// SkipRollBack has a store whose records can't be trusted keep all that it has of former members.
func SkipRollBack(st store.Store, former []member.Member) error {
	return local.SkipRollBack(st, former)
}

// ReadLastStates reads the stores of nodes that aren't running. It also returns the other
// members that, by the latest that any of them heard, may have changes that they haven't sent.
func ReadLastStates(stores []store.Reader) (states []LastState, unsent []member.ID, err error) {
	return presence.ReadLastStates(stores)
}
