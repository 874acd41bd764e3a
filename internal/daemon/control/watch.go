package control

import (
	"context"
	"encoding/json"

	"p2pfs/internal/node/watch"
)

// Watch is the route that streams the changes below a folder.
var Watch = StreamRoute[WatchRequest, Change]{"watch"}

// WatchRequest names what to watch, as PathRequest does. With no path, that is the whole volume.
type WatchRequest struct{ Path []byte }

// Change is an event, with its paths as a user would type them too. All its paths arrive exactly, UTF-8 or not.
type Change struct {
	watch.Event
	ShownPath, ShownFrom string
}

// Watch returns the changes at and below a path from the top of the volume, once every later one will be among them.
// The stream ends with ctx, or with Close. progress may be nil.
func (c *Client) Watch(ctx context.Context, volumePath string, progress Progress) (*Stream[Change], error) {
	return Watch.Open(ctx, c, WatchRequest{Path: []byte(VolumeTop + volumePath)}, progress)
}

// sentChange has the paths as bytes, as JSON would change a name that isn't UTF-8.
type sentChange struct {
	watch.Event
	Path, From, ShownPath, ShownFrom []byte
}

// MarshalJSON returns the form that a change has on the socket.
func (c Change) MarshalJSON() ([]byte, error) {
	return json.Marshal(sentChange{c.Event, []byte(c.Path), []byte(c.From), []byte(c.ShownPath), []byte(c.ShownFrom)})
}

// UnmarshalJSON reads that form.
func (c *Change) UnmarshalJSON(data []byte) error {
	var s sentChange
	err := json.Unmarshal(data, &s)
	s.Event.Path, s.Event.From = string(s.Path), string(s.From)
	*c = Change{s.Event, string(s.ShownPath), string(s.ShownFrom)}
	return err
}
