package home

import (
	"crypto/rand"
	"encoding/hex"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"io/fs"
	"os"
	"strings"

	"p2pfs/block"
	"p2pfs/internal/errs"
	"p2pfs/internal/member"
)

// What a key file holds.
const (
	identityKey = "p2pfs-identity-1"
	recoveryKey = "p2pfs-recovery-1"
)

// keyLine is the kind, the seed in hex and a CRC-32 of both, which catches a slip in copying.
func keyLine(kind string, seed block.Secret) string {
	body := kind + "-" + hex.EncodeToString(seed[:])
	return fmt.Sprintf("%s-%08x", body, crc32.ChecksumIEEE([]byte(body)))
}

// parseKey finds a key among any other words.
func parseKey(kind string, text []byte) (member.Identity, bool) {
	for word := range strings.FieldsSeq(strings.ToLower(string(text))) {
		digits, _, _ := strings.Cut(strings.TrimPrefix(word, kind+"-"), "-")
		seed, err := hex.DecodeString(digits)
		if err == nil && len(seed) == len(block.Secret{}) && keyLine(kind, block.Secret(seed)) == word {
			return member.FromSeed(block.Secret(seed)), true
		}
	}
	return member.Identity{}, false
}

func recoveryText(root member.Identity) []byte {
	return fmt.Appendf(nil, `# The recovery key of the p2pfs volume %s
# Whoever has it can read and control the whole volume. Keep a copy on another machine or on paper.
%s
`, root.ID(), keyLine(recoveryKey, root.Seed))
}

// Identity returns the node's keys. A home with no volume gets them at the first
// call and keeps them, so that a join can be tried again with the same ticket.
func (h *Home) Identity() (member.Identity, error) {
	path := h.path(identityFile)
	text, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) && h.state.Volume == "" {
		self, err := member.NewIdentity(rand.Reader)
		if err != nil {
			return self, err
		}
		return self, replace(path, []byte(keyLine(identityKey, self.Seed)+"\n"))
	} else if err != nil {
		return member.Identity{}, h.Damaged(err)
	}
	self, ok := parseKey(identityKey, text)
	if !ok {
		return self, h.Damaged(errs.New(errs.Corrupt, "%s holds no valid key", path))
	}
	return self, nil
}

// ReadRecoveryKey returns the root key in a file, which may hold other words too.
func ReadRecoveryKey(path string) (member.Identity, error) {
	const most = 64 << 10 // bytes
	f, err := os.Open(path)
	var text []byte
	if err == nil {
		defer f.Close()
		text, err = io.ReadAll(io.LimitReader(f, most))
	}
	if err != nil {
		return member.Identity{}, fmt.Errorf("can't read the recovery key: %w", err)
	}
	root, ok := parseKey(recoveryKey, text)
	if !ok {
		return root, errs.New(errs.Invalid, "%s holds no recovery key: it is one word that starts with %s, so check a copy for slips", path, recoveryKey)
	}
	return root, nil
}
