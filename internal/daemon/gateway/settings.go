package gateway

import (
	"cmp"
	"crypto/rand"
	"net"
	"net/netip"
	"strconv"
	"strings"

	"p2pfs/internal/errs"
)

const loopback = "127.0.0.1"

// Request is the flags of the command. What it leaves out stays as it is.
type Request struct {
	Listen            string // from ParseAddress
	ReadOnly          *bool
	CertFile, KeyFile string // absolute; both or neither
}

// settings is what the home remembers.
type settings struct {
	Listen   string `json:"listen"`
	Password string `json:"password"`
	ReadOnly bool   `json:"read_only"`
	CertFile string `json:"tls_cert,omitzero"`
	KeyFile  string `json:"tls_key,omitzero"`
}

// with returns s, which may be zero, as a request changes it. The port 0 keeps the port that has been chosen.
func (s settings) with(r Request) settings {
	_, port, _ := net.SplitHostPort(s.Listen)
	if host, asked, _ := net.SplitHostPort(r.Listen); asked == "0" && port != "" {
		r.Listen = net.JoinHostPort(host, port)
	}
	if s.Listen = cmp.Or(r.Listen, s.Listen, loopback+":0"); s.Password == "" {
		// No base64 text has 29 characters. `rclone config create` would take one for a password that it has obscured.
		s.Password = rand.Text() + rand.Text()[:3]
	}
	s.CertFile, s.KeyFile = cmp.Or(r.CertFile, s.CertFile), cmp.Or(r.KeyFile, s.KeyFile)
	if r.ReadOnly != nil {
		s.ReadOnly = *r.ReadOnly
	}
	return s
}

func (s settings) host() string {
	host, _, _ := net.SplitHostPort(s.Listen)
	return host
}

func (s settings) check() error {
	if s.Password == "" {
		return errs.New(errs.Corrupt, "it has no password")
	} else if !isLoopback(s.host()) && s.CertFile == "" {
		return errs.New(errs.Invalid, "other machines can reach %s, so the password and the files need TLS: add --tls-cert and --tls-key", s.Listen)
	}
	return nil
}

func isLoopback(host string) bool {
	addr, _ := netip.ParseAddr(host)
	return addr.Unmap().IsLoopback()
}

// ParseAddress reads HOST:PORT, or a port of the loopback address.
func ParseAddress(text string) (string, error) {
	if text = strings.ToLower(strings.TrimSpace(text)); !strings.Contains(text, ":") {
		text = loopback + ":" + text
	}
	host, port, _ := net.SplitHostPort(text)
	number, err := strconv.ParseUint(port, 10, 16)
	if err != nil {
		return "", errs.New(errs.Invalid, "write an address like 127.0.0.1:8080, or only a port")
	} else if host == "localhost" {
		host = loopback
	}
	return net.JoinHostPort(host, strconv.FormatUint(number, 10)), nil
}
