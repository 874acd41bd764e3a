// Package squeeze compresses a block's plaintext when that pays. The first
// byte of the result says which method was used. It imports only errs.
package squeeze

import (
	"github.com/klauspost/compress/zstd"

	"p2pfs/internal/errs"
)

// MaxSize is the largest plaintext that Unpack accepts.
const MaxSize = 4 << 20

const (
	methodNone = 0
	methodZstd = 1

	// Below this size the gain isn't worth the time, which every change of a directory would spend.
	worthTrying = 4 << 10
)

var encoder, decoder = codecs()

// codecs runs at start-up, so that the codecs' internal channels belong to no
// bubble of virtual time and every simulation in a process can share them.
func codecs() (*zstd.Encoder, *zstd.Decoder) {
	enc, err := zstd.NewWriter(nil, zstd.WithEncoderLevel(zstd.SpeedFastest),
		zstd.WithEncoderCRC(false), zstd.WithWindowSize(1<<20))
	if err != nil {
		panic(err)
	}
	enc.EncodeAll([]byte{0}, nil)
	dec, err := zstd.NewReader(nil, zstd.WithDecoderMaxMemory(MaxSize))
	if err != nil {
		panic(err)
	}
	return enc, dec
}

// Pack appends plain to dst, compressed if that saves a sixteenth.
func Pack(dst, plain []byte) []byte {
	if len(plain) >= worthTrying {
		out := encoder.EncodeAll(plain, append(dst, methodZstd))
		if len(out)-len(dst) < len(plain)-len(plain)/16 {
			return out
		}
	}
	return append(append(dst, methodNone), plain...)
}

// Unpack undoes Pack. The result may share memory with packed.
func Unpack(packed []byte) ([]byte, error) {
	switch {
	case len(packed) == 0:
		return nil, errs.New(errs.Corrupt, "empty payload")
	case packed[0] == methodNone:
		return packed[1:], nil
	case packed[0] != methodZstd:
		return nil, errs.New(errs.NewerFormat, "unknown compression method %d: upgrade p2pfs", packed[0])
	}
	plain, err := decoder.DecodeAll(packed[1:], nil)
	if err != nil {
		return nil, errs.New(errs.Corrupt, "decompress: %w", err)
	}
	return plain, nil
}
