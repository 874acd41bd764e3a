package store

import (
	"encoding/binary"
	"hash/crc32"
	"slices"
)

// Pebble's logs and manifests are checksummed chunks, which never cross a block.
// Its own reader stops at the first bad one, and can't say whether more follow.
const (
	chunkBlock     = 32 << 10
	manifestHeader = 7  // checksum, length, kind
	logHeader      = 11 // and the log's number
)

// A record is one whole chunk, or a first one, any middle ones and a last one.
const (
	wholeChunk = iota
	firstChunk
	middleChunk
	lastChunk
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// chunkAt parses the chunk at the start of a block's rest. log is 0 for a manifest. A size of 0 means that there is none.
func chunkAt(rest []byte, log uint64) (kind int, payload []byte, size int) {
	le, header, least := binary.LittleEndian, manifestHeader, 1
	if log != 0 {
		header, least = logHeader, 5
	}
	if len(rest) < header {
		return 0, nil, 0
	}
	kind, size = int(rest[6])-least, header+int(le.Uint16(rest[4:]))
	if kind < wholeChunk || kind > lastChunk || size > len(rest) {
		return 0, nil, 0
	}
	if log != 0 && le.Uint32(rest[7:]) != uint32(log) {
		if le.Uint32(rest[7:]) == uint32(log)+1 && size == header { // a closed log's end
			return middleChunk, nil, size
		}
		return 0, nil, 0
	}
	if sum := crc32.Checksum(rest[6:size], castagnoli); le.Uint32(rest) != (sum>>15|sum<<17)+0xa282ead8 {
		return 0, nil, 0
	}
	return kind, rest[header:size], size
}

// readChunks visits every record that is whole, also beyond damage. It returns where the first damage is, or the end.
func readChunks(data []byte, log uint64, visit func(record []byte)) (intact int) {
	var record []byte
	intact = len(data)
	for at := 0; at < len(data); {
		blockEnd := at - at%chunkBlock + chunkBlock
		kind, payload, size := chunkAt(data[at:min(blockEnd, len(data))], log)
		switch {
		case size == 0 && blockEnd-at < logHeader: // padding
			size = blockEnd - at
		case size == 0:
			intact, record, size = min(intact, at), nil, 1
		case kind == wholeChunk:
			record = nil
			visit(payload)
		case kind == firstChunk:
			record = append([]byte{}, payload...)
		case record == nil:
		case kind == middleChunk:
			record = append(record, payload...)
		default:
			visit(slices.Concat(record, payload))
			record = nil
		}
		at += size
	}
	return intact
}
