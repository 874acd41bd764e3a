package consistency

import (
	"bytes"
	"sync"

	"p2pfs/block/pkb"
)

// unsigned is a version of this node's that nobody has needed yet. Most versions
// are replaced before they are sent, and their signatures would be half their cost.
type unsigned struct {
	raw  []byte
	sign func() *pkb.Version // does its work once
}

func (c *Client) postpone(key pkb.Key, v *pkb.Version) *unsigned {
	return &unsigned{v.Raw, sync.OnceValue(func() *pkb.Version {
		signed := c.writer().Sign(key, v)
		c.cfg.DHT.Trust(signed)
		return signed
	})}
}

// signed returns v with its versions filled in.
func (v view) signed() view {
	if v.unsigned != nil {
		v.versions, v.unsigned = pkb.Siblings{v.unsigned.sign()}, nil
	}
	return v
}

// sign is a journal.Signer.
func (c *Client) sign(v *pkb.Version) (*pkb.Version, error) {
	now, _ := c.views.Get(v.ID)
	if now.unsigned != nil && bytes.Equal(now.unsigned.raw, v.Raw) {
		return now.unsigned.sign(), nil
	}
	if now.key == nil {
		key, err := v.Key(c.cfg.Keys.Ring())
		if err != nil {
			return nil, err
		}
		now.key = &key
	}
	return c.postpone(*now.key, v).sign(), nil
}
