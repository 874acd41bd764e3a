package gateway

import (
	"crypto/subtle"
	"net/http"
	"net/netip"
	"strings"
	"time"

	"golang.org/x/time/rate"

	"p2pfs/internal/lru"
	"p2pfs/internal/syncutil"
)

const (
	userName = "p2pfs"

	// A source has freeGuesses wrong guesses, and gets one back in each guessEvery. While it has none, it waits guessDelay for a verdict.
	freeGuesses  = 5
	guessEvery   = 5 * time.Second
	guessDelay   = time.Second
	guessMemory  = 1 << 20 // bytes for all sources
	guesserBytes = 100
)

// password checks credentials, and slows down guessing. It never refuses the right ones.
type password struct {
	secret   string
	guessers *lru.Cache[netip.Prefix, *rate.Limiter]
}

func newPassword(secret string) password {
	return password{secret, lru.New[netip.Prefix, *rate.Limiter](guessMemory)}
}

// accepts has right credentials wait like wrong ones, or a guesser would just not wait. A connection that has given them before doesn't wait.
func (p password) accepts(r *http.Request, c *connection) bool {
	user, secret, given := r.BasicAuth()
	if !given {
		return false
	}
	right := subtle.ConstantTimeCompare([]byte(strings.TrimSpace(secret)), []byte(p.secret)) == 1 && strings.EqualFold(strings.TrimSpace(user), userName)
	if right && c.trusted.Load() {
		return true
	}
	guesses, known := p.guessers.Get(c.source)
	if !known {
		guesses = rate.NewLimiter(rate.Every(guessEvery), freeGuesses)
	}
	waits := guesses.Tokens() < 1
	if !right {
		waits = !guesses.Allow()
		p.guessers.Put(c.source, guesses, guesserBytes)
	}
	if waits && syncutil.Sleep(r.Context(), guessDelay) != nil {
		return false
	}
	c.trusted.Store(right)
	return right
}
