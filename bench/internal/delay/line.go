package delay

import (
	"net"
	"sync"
	"time"
)

// turn is the most that one connection sends while others wait for a line.
const turn = 32 << 10

// Line is bandwidth that connections share. The zero Line has no limit.
type Line struct {
	mu   sync.Mutex
	rate int64     // bytes a second
	free time.Time // when it will have sent all that it has taken
}

// Limit sets the bytes a second; 0 for no limit.
func (l *Line) Limit(rate int64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.rate = rate
}

func (l *Line) limited() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.rate > 0
}

// send waits for as long as size bytes take, after those before them.
func (l *Line) send(size int) {
	// Time that a late wake-up has lost is made up.
	const slack = 10 * time.Millisecond
	l.mu.Lock()
	if earliest := time.Now().Add(-slack); l.free.Before(earliest) {
		l.free = earliest
	}
	if l.rate > 0 {
		l.free = l.free.Add(time.Duration(size) * time.Second / time.Duration(l.rate))
	}
	sent := l.free
	l.mu.Unlock()
	time.Sleep(time.Until(sent))
}

// Carry returns c, with all that is read from it taking its turn on the line.
func (l *Line) Carry(c net.Conn) net.Conn { return carried{c, l} }

type carried struct {
	net.Conn
	line *Line
}

func (c carried) Read(p []byte) (int, error) {
	if !c.line.limited() {
		return c.Conn.Read(p)
	}
	n, err := c.Conn.Read(p[:min(len(p), turn)])
	c.line.send(n)
	return n, err
}
