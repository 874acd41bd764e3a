package invite

import (
	"bytes"
	"errors"
	"reflect"
	"regexp"
	"strings"
	"testing"
	"time"

	"p2pfs/internal/member"
	"p2pfs/internal/net/stack"
	"p2pfs/internal/wire"
)

var sample = Ticket{
	Volume: member.ID{1}, Inviter: member.ID{2}, Role: member.Reader, Expires: time.Unix(1_800_000_000, 0), secret: secret{3, 4},
	Addrs: casts("/ip4/192.0.2.1/tcp/4737", "/ip4/192.0.2.1/udp/4737/quic-v1"),
}

func TestTicketsSurviveChat(t *testing.T) {
	word := sample.String()
	if !regexp.MustCompile(`^p2pfs[a-z2-7]{1,165}$`).MatchString(word) {
		t.Errorf("%s isn't one short, plain word", word)
	}
	a, b := word[:60], word[60:]
	for _, text := range []string{
		word, " " + word + "\r\n", a + "\n" + b, a + "\u00a0 \t" + b, `"` + word + `"`, "'" + word + "'.",
		"“" + word + ".”", "‘" + word + "’", "«" + word + "»", "```\n" + word + "\n```", "> " + a + "\n> " + b,
		"\ufeff" + word, a + "\u200b\u200d\u2060\u00ad" + b, word + ".", strings.ToUpper(word), "P" + word[1:],
	} {
		if got, err := ParseTicket(text); err != nil || !reflect.DeepEqual(got, sample) {
			t.Errorf("%q: %v", text, err)
		}
	}
}

func TestTicketsKeepEveryAddress(t *testing.T) {
	want := sample
	want.Addrs = casts("/ip6/2001:db8::1/udp/1/quic-v1", "/dns/example.invalid/tcp/2", "/ip6/2001:db8::1/tcp/3")
	if got, err := ParseTicket(want.String()); err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("got %v (%v)", got.Addrs, err)
	}
}

func TestBadTickets(t *testing.T) {
	word := sample.String()
	cases := map[string]error{
		"": errTicketEmpty, " \"\"\n": errTicketEmpty, "hello": errNoTicket, word[3:]: errNoTicket,
		word + "a": errTicketGarbled, word + word: errTicketGarbled, word[:40] + "0" + word[41:]: errTicketGarbled,
		strings.Repeat(word, 1000):        errTicketGarbled,
		wrapTicket(ticketFormat, nil):     errTicketGarbled,
		wrapTicket(2, []byte("whatever")): errTicketNewer,
	}
	for n := 1; n < len(word); n++ {
		cases[word[:n]] = errTicketCut
	}
	const sizeLetters = 5 // a change in these may look like a cut
	for at := len(ticketPrefix); at < len(word); at++ {
		for _, letter := range strings.ReplaceAll(ticketAlphabet, word[at:at+1], "") {
			text := word[:at] + string(letter) + word[at+1:]
			if _, err := ParseTicket(text); at >= len(ticketPrefix)+sizeLetters || !errors.Is(err, errTicketCut) {
				cases[text] = errTicketGarbled
			}
		}
	}
	for text, want := range cases {
		if _, err := ParseTicket(text); !errors.Is(err, want) {
			t.Errorf("%.200q: got %v, want %v", text, err, want)
		}
	}
}

func FuzzParseTicket(f *testing.F) {
	f.Add(sample.String())
	guest := sample
	guest.Guest, guest.InviterDials, guest.Role, guest.Addrs = true, false, member.Reader, sample.Addrs[:1]
	f.Add(string(must(unwrapTicket(guest.String()))))
	f.Add(string(must(unwrapTicket(sample.String()))))
	f.Fuzz(func(t *testing.T, text string) {
		// As a body too, or the checksum would hide the rest of the parser.
		for _, text := range []string{text, wrapTicket(ticketFormat, []byte(text))} {
			got, err := ParseTicket(text)
			if err != nil {
				continue
			}
			again, err := ParseTicket(got.String())
			if err != nil || again.String() != got.String() || len(again.Addrs) != len(got.Addrs) {
				t.Errorf("%q doesn't survive being written again: %v", text, err)
			}
			got.Endpoints()
		}
	})
}

func FuzzJoinMessages(f *testing.F) {
	f.Add([]byte{0, 0, 0, 3, 0xa1, 1, 1})
	f.Add([]byte{0xff, 0xff, 0xff, 0xff})
	f.Fuzz(func(t *testing.T, data []byte) {
		for _, into := range [][2]any{{new(joinRequest), new(joinRequest)}, {new(joinReply), new(joinReply)}} {
			if stack.ReadMessage(bytes.NewReader(data), 64<<10, into[0]) != nil {
				continue
			}
			encoded := wire.Encode(into[0])
			if err := wire.Decode(encoded, into[1]); err != nil || !bytes.Equal(wire.Encode(into[1]), encoded) {
				t.Errorf("%+v became %+v (%v)", into[0], into[1], err)
			}
		}
	})
}
