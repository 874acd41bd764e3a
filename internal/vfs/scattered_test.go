package vfs_test

import (
	"bytes"
	"errors"
	"testing"

	"p2pfs/internal/vfs"
	"p2pfs/sim"
)

func TestAFileOfScatteredPagesIsReadManyAtATime(t *testing.T) {
	const page, pages, piece = 4 << 10, 512, 1 << 20
	withCrowd(t, func(t *testing.T, _ *sim.World, writer, cold *user) {
		f, err := writer.create("image", vfs.OpenFlags{Write: true})
		writer.ok(err)
		data, want := []byte(noise(pages*page)), make([]byte, 2*pages*page)
		for i := range pages {
			at := (2*i + 1) * page
			copy(want[at:at+page], data[i*page:])
			writer.ok(f.Write(writer.ctx, want[at:at+page], int64(at)))
		}
		writer.ok(errors.Join(f.Flush(writer.ctx), f.Sync(writer.ctx), f.Release(writer.ctx)))

		f, err = cold.fs().Open(cold.ctx, cold.id("image"), vfs.OpenFlags{})
		cold.ok(err)
		got := make([]byte, len(want))
		trips := took(func() {
			for at := 0; at < len(got); at += piece {
				cold.ok(second(f.Read(cold.ctx, got[at:at+piece], int64(at))))
			}
		}) / (2 * oneWay)
		if cold.ok(f.Release(cold.ctx)); trips > 20 || !bytes.Equal(got, want) {
			t.Errorf("%d pages took %d round trips, or differ", pages, trips)
		}
	})
}
