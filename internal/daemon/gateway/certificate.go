package gateway

import (
	"crypto/tls"
	"net/netip"
	"os"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"p2pfs/internal/errs"
)

const (
	maxPEM      = 1 << 20 // bytes
	reloadEvery = time.Minute
)

// certificate is a TLS certificate that is read again as it is used, so that a renewed one takes effect.
type certificate struct {
	certFile, keyFile string
	current           atomic.Pointer[tls.Certificate]
	readAt            atomic.Int64 // in seconds since 1970
}

func (c *certificate) load() error {
	c.readAt.Store(time.Now().Unix())
	for _, name := range []string{c.certFile, c.keyFile} {
		if info, err := os.Stat(name); err == nil && (!info.Mode().IsRegular() || info.Size() > maxPEM) {
			return errs.New(errs.Invalid, "%s is no PEM file: check --tls-cert and --tls-key", name)
		}
	}
	pair, err := tls.LoadX509KeyPair(c.certFile, c.keyFile)
	if err != nil {
		return errs.New(errs.Invalid, "can't use the certificate (%w): check --tls-cert and --tls-key", err)
	}
	c.current.Store(&pair)
	return nil
}

func (c *certificate) get(*tls.ClientHelloInfo) (*tls.Certificate, error) {
	if time.Since(time.Unix(c.readAt.Load(), 0)) >= reloadEvery {
		_ = c.load() // during a renewal the two files may not match, and the last pair stays
	}
	return c.current.Load(), nil
}

// hostFor returns the host for the URLs of a server that listens on the given one. If it can, it is one that the certificate is valid for.
func (c *certificate) hostFor(listen string) string {
	leaf := c.current.Load().Leaf
	addr, _ := netip.ParseAddr(listen)
	everywhere := listen == "" || addr.IsUnspecified()
	if !everywhere && leaf.VerifyHostname(listen) == nil {
		return listen
	}
	names := slices.Clone(leaf.DNSNames)
	for _, ip := range leaf.IPAddresses {
		names = append(names, ip.String())
	}
	for _, name := range names {
		if !strings.Contains(name, "*") && (name == "localhost" || isLoopback(name)) == isLoopback(listen) {
			return name
		}
	}
	if everywhere {
		listen, _ = os.Hostname()
	}
	return listen
}
