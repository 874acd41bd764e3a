package consistency

import "sync"

// Protect keeps this node from telling a collector that it has caught up, until
// release. Work that rests on old versions holds it until its result is in the journal.
func (c *Client) Protect() (release func()) {
	c.protected.Add(1)
	return sync.OnceFunc(func() { c.protected.Add(-1) })
}
