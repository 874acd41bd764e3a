package invite

import "p2pfs/internal/member"

const (
	maxJoinRequest = 1 << 10  // bytes
	maxJoinReply   = 64 << 20 // a whole roster
)

// joinRequest redeems a ticket for the key that the connection was made with.
type joinRequest struct {
	Format  uint64       `cbor:"1,keyasint"`
	Secret  secret       `cbor:"2,keyasint"`
	Box     member.Box   `cbor:"3,keyasint"`
	Expires int64        `cbor:"4,keyasint"`           // the ticket's; it only words the refusal once the inviter's record is gone
	Cert    []byte       `cbor:"5,keyasint,omitempty"` // made with the recovery key, in place of a ticket
	Pass    *member.Pass `cbor:"6,keyasint,omitempty"` // a guest's, likewise
}

type joinReply struct {
	Format  uint64   `cbor:"1,keyasint"`
	Verdict verdict  `cbor:"2,keyasint"`
	Records [][]byte `cbor:"3,keyasint,omitempty"`
}

// verdict is a number, so that none of the inviter's text reaches a terminal.
type verdict uint8

const (
	accepted verdict = iota + 1
	ticketUsed
	ticketExpired
	ticketUnknown
	inviterFailed
	otherFormat
	ticketVoid
	tooManyGuests
)

// guestRefusals has the verdict for each reason that a guest isn't admitted.
var guestRefusals = map[verdict]error{
	ticketUnknown: member.ErrUnknownTicket, ticketExpired: member.ErrTicketExpired,
	ticketVoid: member.ErrTicketRevoked, tooManyGuests: member.ErrTooManyGuests,
}
