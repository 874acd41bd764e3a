// Package wire is the one encoding of records and messages: deterministic CBOR,
// with Go strings as byte strings, since names are bytes. It imports only errs.
package wire

import (
	"bytes"
	"fmt"

	"github.com/fxamacker/cbor/v2"

	"p2pfs/internal/errs"
)

// Raw is an encoded value that is passed along as it is.
type Raw = cbor.RawMessage

// maxElements bounds any one array or map in outside bytes.
const maxElements = 1 << 17

var (
	encoder = must(cbor.EncOptions{
		Sort:          cbor.SortCoreDeterministic,
		String:        cbor.StringToByteString,
		NilContainers: cbor.NilContainerAsEmpty,
	}.UserBufferEncMode())
	decoder = must(cbor.DecOptions{
		ByteStringToString: cbor.ByteStringToStringAllowed,
		IndefLength:        cbor.IndefLengthForbidden,
		TagsMd:             cbor.TagsForbidden,
		MaxNestedLevels:    16,
		MaxArrayElements:   maxElements,
		MaxMapPairs:        maxElements,
	}.DecMode())
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(fmt.Sprintf("wire: %v", err))
	}
	return v
}

// Encode encodes v. It panics if v's type can't be encoded, which no input can cause.
func Encode(v any) []byte { return must(encoder.Marshal(v)) }

// Decode decodes data into v, and ignores fields that v lacks. Only a Shared keeps a part of data.
func Decode(data []byte, v any) error {
	if err := decoder.Unmarshal(data, v); err != nil {
		return errs.New(errs.Corrupt, "malformed record: %w", err)
	}
	return nil
}

// Append appends v's encoding to dst, as Encode makes it.
func Append(dst []byte, v any) []byte {
	out := bytes.NewBuffer(dst)
	must(0, encoder.MarshalToBuffer(v, out))
	return out.Bytes()
}

// Shared is a byte string that Decode doesn't copy. It keeps all of the decoded data alive.
type Shared []byte

// UnmarshalCBOR takes one well-formed item.
func (s *Shared) UnmarshalCBOR(item []byte) error {
	const byteString, firstSized, sizeBits = 2, 24, 5
	if item[0]>>sizeBits != byteString {
		return errs.New(errs.Corrupt, "not a byte string")
	}
	head := 1
	if size := item[0] & (1<<sizeBits - 1); size >= firstSized {
		head += 1 << (size - firstSized)
	}
	*s = item[head:len(item):len(item)]
	return nil
}

// CutUint reads an unsigned integer from the start of data. It is for the few records that are too frequent for Decode.
func CutUint(data []byte) (n uint64, rest []byte, ok bool) {
	const firstSized, lastSized = 24, 27
	if len(data) == 0 || data[0] > lastSized {
		return 0, nil, false
	}
	if data[0] < firstSized {
		return uint64(data[0]), data[1:], true
	}
	end := 1 + 1<<(data[0]-firstSized)
	if len(data) < end {
		return 0, nil, false
	}
	for _, b := range data[1:end] {
		n = n<<8 | uint64(b)
	}
	return n, data[end:], true
}
