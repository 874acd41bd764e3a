package libp2p

import (
	"context"
	"io"
	"sync/atomic"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/protocol"

	"p2pfs/internal/member"
	"p2pfs/internal/net/stack"
	"p2pfs/internal/syncutil"
)

// What a connection may use before it is authenticated.
const (
	maxUnauthStreams = 8
	maxUnauthRelayed = 64 << 10 // bytes that it sends to an admin, through this node
)

// gate stands before every inbound stream, and keeps unauthenticated peers to the protocols by which they prove themselves.
type gate struct {
	stack *stack.Host
	conns *connTable
	tasks *syncutil.Group
}

// open takes control of the stack's connections and streams. greet runs for each connection on which this node speaks first.
func (g gate) open(greet func(context.Context, *session), handlers map[protocol.ID]func(*session, network.Stream)) {
	for proto, serve := range handlers {
		g.stack.Mux().AddHandler(proto, func(_ protocol.ID, rw io.ReadWriteCloser) error {
			st := rw.(network.Stream)
			serve(g.conns.session(st.Conn()), st)
			return st.Reset()
		})
	}
	g.stack.Network().SetStreamHandler(func(st network.Stream) {
		// Close must wait for the handler, and libp2p counts the stream until this function returns.
		done := make(chan struct{})
		if g.tasks.Go(func(context.Context) { defer close(done); g.accept(st) }) {
			<-done
		} else {
			_ = st.Reset()
		}
	})
	g.stack.Network().Notify(&network.NotifyBundle{
		ConnectedF: func(_ network.Network, conn network.Conn) {
			if s := g.conns.session(conn); !s.inbound {
				g.tasks.Go(func(ctx context.Context) { greet(ctx, s) })
			}
		},
		DisconnectedF: func(_ network.Network, conn network.Conn) {
			g.conns.end(g.conns.session(conn), errDisconnected)
			p := conn.RemotePeer()
			if id, _ := member.FromPeer(p); !g.conns.trusts(p) || g.conns.isGuest(id) && len(g.conns.with(id)) == 0 {
				g.stack.Peerstore().ClearAddrs(p)
				g.stack.Peerstore().RemovePeer(p)
			}
		},
	})
}

// accept hands a stream to its protocol. All but those by which a peer
// proves itself wait until it has, identify and kad-dht too.
func (g gate) accept(st network.Stream) {
	s := g.conns.session(st.Conn())
	if s.inbound && !s.isAuthenticated() && s.earlyStreams.Add(1) > maxUnauthStreams {
		g.conns.end(s, stack.ErrOverLimit)
	}
	_ = st.SetDeadline(time.Now().Add(stack.HelloTimeout))
	proto, handle, err := g.stack.Mux().Negotiate(st)
	if err != nil || st.SetProtocol(proto) != nil {
		_ = st.Reset()
		return
	}
	switch {
	case proto == protoProbe: // its handler does the check
	case (proto == protoHello || proto == stack.ProtoJoin) && (g.conns.isMember(s.peer) || !s.tried.Swap(true)):
		// An unknown key gets one hello or one ticket per connection.
	case proto == protoHop && s.inbound && !s.isAuthenticated():
		// A joiner needs a circuit to reach an inviter behind NAT.
		s.deadline.Reset(time.Until(s.opened.Add(stack.JoinTimeout)))
		st = meteredStream{st, &s.relayedBytes}
	case s.await() != nil || !g.conns.isMember(s.peer):
		_ = st.Reset()
		return
	default:
		_ = st.SetDeadline(time.Time{})
	}
	_ = handle(proto, st)
}

// meteredStream is the circuit of an unauthenticated peer.
type meteredStream struct {
	network.Stream
	read *atomic.Int64 // on all the connection's circuits
}

func (m meteredStream) Read(p []byte) (int, error) {
	n, err := m.Stream.Read(p)
	if m.read.Add(int64(n)) > maxUnauthRelayed {
		return 0, stack.ErrOverLimit
	}
	return n, err
}
