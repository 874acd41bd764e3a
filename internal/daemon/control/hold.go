package control

import "context"

// Hold is a stream without items. While one is open, a temporary node goes on running.
var Hold = StreamRoute[None, None]{"hold"}

// Hold keeps a temporary node running until release is called, or this process ends. It fails if the node is stopping.
func (c *Client) Hold() (release func(), err error) {
	stream, err := Hold.Open(context.Background(), c, None{}, nil)
	if err != nil {
		return nil, err
	}
	return stream.Close, nil
}
