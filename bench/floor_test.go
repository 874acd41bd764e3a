//go:build linux

package main

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"syscall"
	"testing"
	"time"

	"p2pfs/block"
	"p2pfs/block/chb"
	"p2pfs/block/pkb"
)

// BenchmarkFloor times, each by itself, the parts that no design with these promises can leave out.
func BenchmarkFloor(b *testing.B) {
	run := func(name string, bytes int, op func() error) {
		b.Run(name, func(b *testing.B) {
			start := cpuTime()
			for b.Loop() {
				if err := op(); err != nil {
					b.Fatal(err)
				}
			}
			if cpu := (cpuTime() - start).Seconds() / float64(b.N); bytes > 0 {
				b.ReportMetric(cpu/float64(bytes)*(1<<30), "cpu-s/GiB")
				b.ReportMetric(b.Elapsed().Seconds()/float64(b.N*bytes)*(1<<30), "s/GiB")
			} else {
				b.ReportMetric(cpu*1e6, "cpu-µs/op")
			}
		})
	}
	keys, stream := block.Keys{Read: block.Secret{1}, Write: block.Secret{2}}, make([]byte, 16<<20)
	_, _ = rand.Read(stream) // it never fails
	chunk := stream[:256<<10]
	sealed, ref := chb.Seal(keys, chunk, nil)
	run("cut", len(stream), func() error { _, err := chb.Cut(keys, stream); return err })
	run("seal", len(chunk), func() error { chb.Seal(keys, chunk, nil); return nil })
	run("hash", len(chunk), func() error { return chb.Verify(sealed.ID, sealed.Data) })
	run("decrypt", len(chunk), func() error { _, err := chb.Open(ref, sealed.Data); return err })
	conn := discardingTLS(b)
	run("tls-both-ends", len(stream), func() error { _, err := conn.Write(stream); return err })

	writer := pkb.Writer{Member: ed25519.NewKeyFromSeed(stream[:ed25519.SeedSize]), Keys: keys, Rand: rand.Reader}
	key := pkb.NewKey(block.Secret{3})
	for _, count := range []int{1, 64} {
		batch := make([]pkb.Unsigned, count)
		for i := range batch {
			batch[i].Key = key.Salted(pkb.Salt{1, byte(i)})
			v, err := writer.Encrypt(batch[i].Key, pkb.Draft{Vector: pkb.Vector{{N: 1}}, Body: stream[:1<<10]})
			if batch[i].Version = v; err != nil {
				b.Fatal(err)
			}
		}
		signed := writer.Sign(batch...)
		run(fmt.Sprint("sign-", count), 0, func() error { writer.Sign(batch...); return nil })
		run(fmt.Sprint("verify-", count), 0, func() error {
			verifier := pkb.NewVerifier(writer.Volume)
			for _, v := range signed {
				if err := verifier.Verify(v); err != nil {
					return err
				}
			}
			return nil
		})
	}

	disk, err := os.CreateTemp("/var/tmp", "p2pfs-floor")
	if err != nil {
		b.Fatal(err)
	}
	defer os.Remove(disk.Name())
	defer disk.Close()
	for _, c := range []struct {
		name           string
		size, reported int
	}{{"disk-stream", len(stream), len(stream)}, {"disk-fsync", 4 << 10, 0}} {
		run(c.name, c.reported, func() error {
			if _, err := disk.Write(stream[:c.size]); err != nil {
				return err
			}
			return disk.Sync()
		})
	}
}

func cpuTime() time.Duration {
	var used syscall.Rusage
	_ = syscall.Getrusage(syscall.RUSAGE_SELF, &used) // it fails only for another first argument
	return time.Duration(used.Utime.Nano() + used.Stime.Nano())
}

// discardingTLS returns a connection over the loopback interface, whose other end reads everything.
func discardingTLS(b *testing.B) io.Writer {
	certified := httptest.NewTLSServer(nil)
	b.Cleanup(certified.Close)
	l, err := tls.Listen("tcp", "127.0.0.1:0", certified.TLS)
	if err != nil {
		b.Fatal(err)
	}
	defer l.Close()
	go func() {
		if conn, err := l.Accept(); err == nil {
			_, _ = io.Copy(io.Discard, conn)
			conn.Close()
		}
	}()
	conn, err := tls.Dial("tcp", l.Addr().String(), certified.Client().Transport.(*http.Transport).TLSClientConfig)
	if err != nil {
		b.Fatal(err)
	}
	b.Cleanup(func() { conn.Close() })
	return conn
}
