package pkb

import (
	"math/bits"

	"lukechampine.com/blake3"
)

// The tree is that of RFC 6962, section 2.1, with BLAKE3. Its leaves are the hashes of versions.
const (
	maxDepth = 6
	// maxBatch is how many versions share a signature. Twice as many would add 32 bytes to each, to save a microsecond.
	maxBatch = 1 << maxDepth

	leafPrefix, nodePrefix = 0, 1
)

func hashLeaf(version Hash) Hash {
	return blake3.Sum256(append(append(make([]byte, 0, 1+len(Hash{})), leafPrefix), version[:]...))
}

func hashNode(left, right Hash) Hash {
	return blake3.Sum256(append(append(append(make([]byte, 0, 1+2*len(Hash{})), nodePrefix), left[:]...), right[:]...))
}

// path leads from a leaf up to the root.
type path struct {
	sides  byte   // bit i is set if hash i is of a left subtree
	hashes []byte // end to end, the leaf's neighbour first
}

func (p path) depth() int { return len(p.hashes) / len(Hash{}) }

// wellFormed leaves no bit that anyone could change without changing the root.
func (p path) wellFormed() bool {
	return len(p.hashes)%len(Hash{}) == 0 && p.depth() <= maxDepth && p.sides>>p.depth() == 0
}

func (p path) root(version Hash) Hash {
	hash := hashLeaf(version)
	for i := range p.depth() {
		if other := Hash(p.hashes[i*len(hash):]); p.sides>>i&1 == 1 {
			hash = hashNode(other, hash)
		} else {
			hash = hashNode(hash, other)
		}
	}
	return hash
}

// buildTree returns the root of at least one version, and fills in the path of each.
func buildTree(versions []Hash, paths []path) Hash {
	if len(versions) == 1 {
		return hashLeaf(versions[0])
	}
	split := 1 << (bits.Len(uint(len(versions)-1)) - 1)
	left, right := buildTree(versions[:split], paths[:split]), buildTree(versions[split:], paths[split:])
	for i := range paths {
		p, other := &paths[i], &right
		if i >= split {
			p.sides, other = p.sides|1<<p.depth(), &left
		}
		p.hashes = append(p.hashes, other[:]...)
	}
	return hashNode(left, right)
}
