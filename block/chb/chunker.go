package chb

import (
	"bytes"
	"errors"
	"io"
	"sync"

	chunkers "github.com/PlakarKorp/go-cdc-chunkers"
	_ "github.com/PlakarKorp/go-cdc-chunkers/chunkers/fastcdc" // registers the algorithm

	"p2pfs/block"
)

const (
	minChunk    = 192 << 10 // the chunker skips this much, and few cuts would lie there
	normalChunk = 256 << 10
)

var windows = sync.Pool{New: func() any { return new([2 * MaxPlain]byte) }}

// Cut splits data by content into chunks of at most MaxPlain bytes, which share
// its memory. The cuts depend on the volume's key, so chunk sizes tell an
// outsider nothing. Every cut but the end of data stays where it is if more
// data follows.
func Cut(keys block.Keys, data []byte) ([][]byte, error) {
	if len(data) <= minChunk {
		return [][]byte{data}, nil
	}
	key := keys.Read.Derive("chunker")
	window := windows.Get().(*[2 * MaxPlain]byte)
	defer windows.Put(window)
	chunker, err := chunkers.NewChunkerBuffer("fastcdc-v1.0.0", bytes.NewReader(data), &chunkers.ChunkerOpts{
		MinSize: minChunk, NormalSize: normalChunk, MaxSize: MaxPlain, Key: key[:],
	}, window[:])
	if err != nil {
		return nil, err
	}
	var chunks [][]byte
	for len(data) > 0 {
		chunk, err := chunker.Next()
		if err != nil && !errors.Is(err, io.EOF) {
			return nil, err
		}
		chunks, data = append(chunks, data[:len(chunk)]), data[len(chunk):]
	}
	return chunks, nil
}
