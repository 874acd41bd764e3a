//go:build linux || darwin

package p2p

import (
	"syscall"

	"golang.org/x/sys/unix"
)

const unsentBytes = 64 << 10

// limitUnsent keeps the kernel from taking more than unsentBytes that it can't send yet, if conn is a TCP socket.
func limitUnsent(conn any) {
	socket, ok := conn.(syscall.Conn)
	if !ok {
		return
	}
	if raw, err := socket.SyscallConn(); err == nil {
		// Without it, small messages only wait longer on a slow link.
		_ = raw.Control(func(fd uintptr) {
			_ = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_NOTSENT_LOWAT, unsentBytes)
		})
	}
}
