// Package invite makes a machine a member: tickets, the inviter's ledger of them,
// joining, recovery with the root key, and letting guests in. It imports stack, addrbook, netaddr,
// member and leaves, but not the member's transport.
package invite

import (
	"bytes"
	"encoding/base32"
	"encoding/binary"
	"hash/crc32"
	"slices"
	"strings"
	"time"
	"unicode"

	ma "github.com/multiformats/go-multiaddr"

	"p2pfs/internal/errs"
	"p2pfs/internal/member"
	"p2pfs/internal/net/addrbook"
	"p2pfs/internal/net/netaddr"
	"p2pfs/internal/store"
)

// A ticket is the prefix, then in base32: its format (1 byte), its whole size
// (2), a body, and the CRC-32 of all that (4). Every format keeps this envelope,
// so that a cut, a garbled and a newer ticket can be told apart.
//
// The body of format 1 is the volume (32), the inviter (32), the secret (16),
// the role (1), the expiry in seconds since 1970 (uvarint), and addresses. Each
// is a uvarint and a binary multiaddr. The uvarint is twice the multiaddr's
// size, plus 1 if it is on TCP and the same port has QUIC too. A relay's address
// ends in /p2p/ID/p2p-circuit. The role's top bit says that the inviter dials, and the
// next that the ticket is for guests. Its addresses are then those of any members, and none is a relay's.
const (
	ticketPrefix       = "p2pfs"
	ticketAlphabet     = "abcdefghijklmnopqrstuvwxyz234567"
	ticketFormat       = 1
	ticketInviterDials = 0x80
	ticketGuest        = 0x40
	ticketHead         = 3
	ticketFixed        = 2*len(member.ID{}) + len(secret{}) + 1
	maxTicketText      = 64 << 10 // bytes, before cleaning
)

var ticketCoding = base32.NewEncoding(ticketAlphabet).WithPadding(base32.NoPadding)

var (
	errTicketEmpty   = errs.New(errs.Invalid, "the ticket is empty: run `p2pfs invite` on an admin's machine, and pass what it prints")
	errNoTicket      = errs.New(errs.Invalid, "this isn't a ticket, or its start is cut off: copy all that `p2pfs invite` printed, from %q on", ticketPrefix)
	errTicketCut     = errs.New(errs.Invalid, "the ticket is cut short: copy it again, to its very end")
	errTicketGarbled = errs.New(errs.Invalid, "the ticket is garbled: copy it again, exactly as `p2pfs invite` printed it")
	errTicketSeveral = errs.New(errs.Invalid, "this text has several tickets: pass only the one that is meant for this machine")
	errTicketNewer   = errs.New(errs.NewerFormat, "the ticket was made by a newer p2pfs: upgrade p2pfs on this machine")
)

type secret [16]byte

// Ticket lets one machine join a volume, once. It holds no key, unless it is for guests: see Key.
type Ticket struct {
	Volume       member.ID
	Inviter      member.ID
	Addrs        []ma.Multiaddr // the inviter's, or a circuit to it; if InviterDials, the joiner's
	InviterDials bool           // the joiner listens, as the inviter can't be reached
	Guest        bool           // it works any number of times, and makes no member
	Role         member.Role    // for the holder's information: the inviter goes by its own record
	Expires      time.Time      // likewise
	secret       secret
}

// String returns the ticket as one shell-safe word. It includes the secret.
func (t Ticket) String() string {
	role := byte(t.Role)
	if t.InviterDials {
		role |= ticketInviterDials
	}
	if t.Guest {
		role |= ticketGuest
	}
	body := slices.Concat(t.Volume[:], t.Inviter[:], t.secret[:], []byte{role})
	body = binary.AppendUvarint(body, uint64(max(t.Expires.Unix(), 0)))
	var implied []ma.Multiaddr
	for _, addr := range ma.FilterAddrs(t.Addrs, netaddr.IsTCP) {
		implied = append(implied, netaddr.QUICFor(addr))
	}
	for _, addr := range t.Addrs {
		if ma.Contains(implied, addr) {
			continue
		}
		tag := 2 * len(addr.Bytes())
		if netaddr.IsTCP(addr) && ma.Contains(t.Addrs, netaddr.QUICFor(addr)) {
			tag++
		}
		body = append(binary.AppendUvarint(body, uint64(tag)), addr.Bytes()...)
	}
	return wrapTicket(ticketFormat, body)
}

func wrapTicket(format byte, body []byte) string {
	raw := binary.BigEndian.AppendUint16([]byte{format}, uint16(ticketHead+len(body)+crc32.Size))
	raw = append(raw, body...)
	return ticketPrefix + ticketCoding.EncodeToString(binary.BigEndian.AppendUint32(raw, crc32.ChecksumIEEE(raw)))
}

// ParseTicket finds the one ticket in a text, also as chat and mail programs leave it. Its errors repeat none of text.
func ParseTicket(text string) (Ticket, error) {
	if len(text) > maxTicketText {
		return Ticket{}, errTicketGarbled
	}
	body, err := findTicket(text)
	if err != nil {
		return Ticket{}, err
	}
	t, ok := parseTicketBody(body)
	if !ok {
		return Ticket{}, errTicketGarbled
	}
	return t, nil
}

// findTicket returns the body of a ticket that takes up whole words of text. Whatever is
// between words is passed over, as the ticket's size and checksum tell where it ends.
func findTicket(text string) (body []byte, err error) {
	words := strings.FieldsFunc(strings.ToLower(text), func(r rune) bool { return (r < 'a' || r > 'z') && (r < '0' || r > '9') })
	letters := strings.Join(words, "")
	switch {
	case !strings.ContainsFunc(text, unicode.IsLetter):
		return nil, errTicketEmpty
	case letters != "" && strings.HasPrefix(ticketPrefix, letters):
		return nil, errTicketCut
	}
	edges := make([]int, len(words)+1)
	for i, word := range words {
		edges[i+1] = edges[i] + len(word)
	}
	problem := errNoTicket
	for i, word := range words {
		rest := letters[edges[i]:]
		if !strings.HasPrefix(rest, ticketPrefix) {
			continue
		}
		length, err := ticketLength(rest)
		if _, whole := slices.BinarySearch(edges, edges[i]+length); err == nil && !whole {
			err = errTicketGarbled
		}
		var found []byte
		if err == nil {
			found, err = unwrapTicket(rest[:length])
		}
		switch {
		case err == nil && body != nil && !bytes.Equal(found, body):
			return nil, errTicketSeveral
		case err == nil:
			body = found
		case word != ticketPrefix: // alone, that is the program's name
			problem = err
		}
	}
	if body == nil {
		return nil, problem
	}
	return body, nil
}

// ticketLength returns how many letters the ticket at the start of text has, by its own account.
func ticketLength(text string) (int, error) {
	const headLetters = 8 // the first whole group of base32
	coded := strings.TrimPrefix(text, ticketPrefix)
	if len(coded) < headLetters {
		return 0, errTicketCut
	}
	head, err := ticketCoding.DecodeString(coded[:headLetters])
	if err != nil {
		return 0, errTicketGarbled
	}
	length := ticketCoding.EncodedLen(int(binary.BigEndian.Uint16(head[1:])))
	if len(coded) < length {
		return 0, errTicketCut
	}
	return len(ticketPrefix) + length, nil
}

func unwrapTicket(word string) ([]byte, error) {
	coded := strings.TrimPrefix(word, ticketPrefix)
	raw, err := ticketCoding.DecodeString(coded)
	end := len(raw) - crc32.Size
	switch {
	case err != nil || end < ticketHead || len(raw) != int(binary.BigEndian.Uint16(raw[1:])) || ticketCoding.EncodeToString(raw) != coded,
		crc32.ChecksumIEEE(raw[:end]) != binary.BigEndian.Uint32(raw[end:]), raw[0] == 0:
		return nil, errTicketGarbled
	case raw[0] > ticketFormat:
		return nil, errTicketNewer
	}
	return raw[ticketHead:end], nil
}

func parseTicketBody(body []byte) (t Ticket, ok bool) {
	if len(body) < ticketFixed {
		return t, false
	}
	for _, field := range [][]byte{t.Volume[:], t.Inviter[:], t.secret[:]} {
		body = body[copy(field, body):]
	}
	t.Role, t.InviterDials = member.Role(body[0]&^(ticketInviterDials|ticketGuest)), body[0]&ticketInviterDials != 0
	t.Guest = body[0]&ticketGuest != 0
	expires, n := binary.Uvarint(body[1:])
	if n <= 0 || expires >= 1<<40 || !t.Role.Valid() || t.Guest && (t.InviterDials || t.Role != member.Reader && t.Role != member.Writer) {
		return t, false
	}
	t.Expires = time.Unix(int64(expires), 0)
	for body = body[1+n:]; len(body) > 0; {
		tag, n := binary.Uvarint(body)
		if n <= 0 || tag/2 > uint64(len(body)-n) {
			return t, false
		}
		end, hasQUIC := n+int(tag/2), tag%2 == 1
		addr, err := ma.NewMultiaddrBytes(body[n:end])
		if first, _, relayed := netaddr.SplitCircuit(addr); err != nil || relayed && t.Guest || !netaddr.Dialable(first) || hasQUIC && !netaddr.IsTCP(addr) {
			return t, false
		}
		t.Addrs, body = append(t.Addrs, addr), body[end:]
		if hasQUIC {
			t.Addrs = append(t.Addrs, netaddr.QUICFor(addr))
		}
		if len(t.Addrs) > member.MaxAddrs {
			return t, false
		}
	}
	t.Addrs = netaddr.Unique(t.Addrs)
	return t, len(t.Addrs) > 0
}

// Endpoints names the hosts and ports in the ticket.
func (t Ticket) Endpoints() string { return netaddr.Endpoints(t.Addrs...) }

// SaveRelays notes where the ticket's relays are, which they may not know themselves.
func (t Ticket) SaveRelays(st store.Store) error {
	var b store.Batch
	for _, addr := range t.Addrs {
		if at, id, ok := netaddr.SplitCircuit(addr); ok {
			b.Set(addrbook.Record(id, at))
		}
	}
	if b.Empty() {
		return nil
	}
	return store.Commit(st, &b)
}
