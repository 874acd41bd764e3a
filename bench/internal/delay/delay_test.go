package delay

import (
	"bytes"
	"io"
	"math/rand/v2"
	"net"
	"testing"
	"testing/synctest"
	"time"
)

func TestAnyAmountTakesOneRoundTrip(t *testing.T) {
	for _, size := range []int{1, 100_000, 32 << 20} {
		synctest.Test(t, func(t *testing.T) {
			client, near := net.Pipe()
			far, server := net.Pipe()
			go join(t.Context(), near, far, 25*time.Millisecond)
			go func() { _, _ = io.Copy(server, server) }()
			sent, echoed := make([]byte, size), make([]byte, size)
			_, _ = rand.NewChaCha8([32]byte{}).Read(sent)
			start := time.Now()
			go func() { _, _ = client.Write(sent) }()
			if _, err := io.ReadFull(client, echoed); err != nil || !bytes.Equal(sent, echoed) {
				t.Errorf("%d bytes came back changed (%v)", size, err)
			}
			if took := time.Since(start); took != 50*time.Millisecond {
				t.Errorf("%d bytes took %v of virtual time", size, took)
			}
			client.Close()
		})
	}
}
