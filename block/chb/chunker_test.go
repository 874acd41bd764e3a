package chb

import (
	"bytes"
	"slices"
	"testing"

	"p2pfs/block"
)

// cuts returns where data's chunks end, having checked that they make it up.
func cuts(t *testing.T, keys block.Keys, data []byte) []int {
	t.Helper()
	chunks, err := Cut(keys, data)
	if err != nil || !bytes.Equal(bytes.Join(chunks, nil), data) {
		t.Fatalf("the chunks don't make up the data (%v)", err)
	}
	var ends []int
	end := 0
	for i, chunk := range chunks {
		if len(chunk) > MaxPlain || len(chunk) < minChunk && i < len(chunks)-1 {
			t.Fatalf("chunk %d has %d bytes", i, len(chunk))
		}
		end += len(chunk)
		ends = append(ends, end)
	}
	return ends
}

func TestCutsStayWhenMoreFollows(t *testing.T) {
	for _, data := range [][]byte{noise(1, 4<<20), make([]byte, 3<<20)} {
		all := cuts(t, ours, data)
		sizes := []int{0, 1, minChunk, minChunk + 1, minChunk + cutEvery, MaxPlain, MaxPlain + 1, 2*MaxPlain + 1}
		for _, end := range all[:len(all)-1] {
			sizes = append(sizes, end-1, end, end+1, end+2)
		}
		for _, size := range sizes {
			some := cuts(t, ours, data[:size])
			if inner := some[:len(some)-1]; !slices.Equal(inner, all[:len(inner)]) {
				t.Errorf("the first %d bytes are cut at %v, the whole at %v", size, some, all)
			}
		}
	}
}

func TestAnInsertionChangesFewChunks(t *testing.T) {
	data := noise(2, 8<<20)
	before := cuts(t, ours, data)
	for _, at := range []int{0, 100_000, 3 << 20, 6 << 20} {
		moved := 0
		for _, end := range cuts(t, ours, slices.Concat(data[:at], []byte("x"), data[at:])) {
			if end > at {
				end--
			}
			if !slices.Contains(before, end) {
				moved++
			}
		}
		if moved > 1 || len(before) < 16 {
			t.Errorf("a byte at %d moves %d of %d cuts", at, moved, len(before))
		}
	}
}

func TestCutsDependOnTheKey(t *testing.T) {
	data := noise(3, 2<<20)
	first := cuts(t, ours, data)
	if slices.Equal(first, cuts(t, theirs, data)) || !slices.Equal(first, cuts(t, ours, data)) {
		t.Error("cuts must be alike under one key, and differ under another")
	}
}

// Other cuts would still be read, but new copies of stored files would share nothing with them.
func TestCutsAreTheSameInEveryBuild(t *testing.T) {
	all := cuts(t, ours, noise(4, 64<<20))
	if want := []int{504325, 866031, 1133963, 1410504}; !slices.Equal(all[:4], want) || len(all) != 213 {
		t.Errorf("%d cuts, the first at %v", len(all), all[:4])
	}
}
