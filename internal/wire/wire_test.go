package wire

import (
	"bytes"
	"errors"
	"reflect"
	"testing"

	"p2pfs/internal/errs"
)

type sample struct {
	Data  []byte         `cbor:"2,keyasint"`
	Name  string         `cbor:"1,keyasint"`
	Table map[string]int `cbor:"3,keyasint"`
	Raw   Raw            `cbor:"4,keyasint,omitempty"`
}

func TestBytesAreFixed(t *testing.T) {
	want := []byte("\xa3\x01\x41\xff\x02\x40\x03\xa2\x41b\x02\x42aa\x01")
	for range 20 {
		if got := Encode(sample{Name: "\xff", Table: map[string]int{"aa": 1, "b": 2}}); !bytes.Equal(got, want) {
			t.Fatalf("got %x, want %x", got, want)
		}
	}
}

func TestDecodeKeepsNoPartOfItsInput(t *testing.T) {
	want := sample{[]byte("data"), "not UTF-8: \xff", map[string]int{"\xfe": 1}, Encode("raw")}
	data := Encode(want)
	var got sample
	err := Decode(data, &got)
	if clear(data); err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("got %v (%v)", got, err)
	}
}

func TestUnknownFieldsAreSkipped(t *testing.T) {
	var got sample
	if err := Decode(Encode(map[int]any{1: "name", 99: []int{1}}), &got); err != nil || got.Name != "name" {
		t.Errorf("got %v (%v)", got, err)
	}
}

func TestMalformedInput(t *testing.T) {
	for name, data := range map[string][]byte{
		"empty":             nil,
		"cut":               {0x42, 1},
		"trailing":          {1, 1},
		"indefinite":        {0x9f, 0xff},
		"tagged":            {0xc1, 1},
		"a huge claim":      {0x5b, 0x7f, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff},
		"too deep":          append(bytes.Repeat([]byte{0x81}, 17), 1),
		"too many elements": Encode(make([]int, maxElements+1)),
	} {
		if err := Decode(data, new(any)); !errors.Is(err, errs.Corrupt) {
			t.Errorf("%s: got %v", name, err)
		}
	}
}

func FuzzDecode(f *testing.F) {
	f.Add(Encode(sample{[]byte{1}, "a", map[string]int{"b": 2}, Encode(3)}))
	f.Fuzz(func(t *testing.T, data []byte) {
		var first, second sample
		if Decode(data, &first) != nil {
			return
		}
		if err := Decode(Encode(first), &second); err != nil || !bytes.Equal(Encode(first), Encode(second)) {
			t.Errorf("%v became %v (%v)", first, second, err)
		}
	})
}

func TestSharedIsAPartOfItsInput(t *testing.T) {
	for _, size := range []int{1, 23, 24, 255, 256, 1 << 16} {
		want := bytes.Repeat([]byte{7}, size)
		data := Encode([][]byte{want, {1}})
		var got []Shared
		if err := Decode(data, &got); err != nil || !bytes.Equal(got[0], want) || cap(got[0]) != size || !bytes.Equal(Encode(got), data) {
			t.Fatalf("%d bytes came back as %d: %v", size, len(got[0]), err)
		}
		if clear(data); got[0][0] != 0 {
			t.Errorf("%d bytes were copied", size)
		}
	}
	if err := Decode(Encode(7), new(Shared)); !errors.Is(err, errs.Corrupt) {
		t.Errorf("a number gave %v", err)
	}
}
