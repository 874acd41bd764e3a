package store

import (
	"errors"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"p2pfs/internal/errs"
)

func TestMemoryCrashAndKill(t *testing.T) {
	m := NewMemory()
	ok(t, errors.Join(m.Apply(set("a", "")), m.Sync(), m.Apply(set("b", "")), m.Flush(), m.Apply(set("c", ""))))
	for want, after := range map[string]*Memory{
		"a":   m.Crash(func(int) int { return 0 }),
		"ab":  m.Kill(),
		"abc": m.Crash(func(n int) int { return n }),
	} {
		if got := strings.Join(keys(t, after, "a", "z"), ""); got != want {
			t.Errorf("kept %q, want %q", got, want)
		}
	}
	refusesAll(t, m)
}

func TestMemorySyncDelay(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m := NewMemory()
		m.SyncDelay = time.Second
		start, result := time.Now(), make(chan error)
		ok(t, errors.Join(m.Sync(), m.Apply(set("a", ""))))
		go func() { result <- m.Sync() }()
		synctest.Wait()
		ok(t, errors.Join(m.Apply(set("b", "")), <-result))
		if took := time.Since(start); took != time.Second {
			t.Errorf("an idle and a busy Sync took %v", took)
		}
		go func() { result <- m.Sync() }()
		synctest.Wait()
		after := m.Crash(func(int) int { return 0 })
		if err := <-result; err == nil {
			t.Error("a Sync outlived the crash")
		}
		if got := keys(t, after, "a", "z"); len(got) != 1 {
			t.Errorf("kept %q, want only a", got)
		}
	})
}

func TestMemoryCapacity(t *testing.T) {
	m := NewMemory()
	m.Capacity = 1000
	ok(t, m.Apply(putBlob(1, 600)))
	free := must(m.Free())
	if err := m.Apply(putBlob(2, 600)); !errors.Is(err, errs.NoSpace) || hasBlob(t, m, 2, 600) || must(m.Free()) != free {
		t.Errorf("a blob too many gave %v", err)
	}
	ok(t, m.Apply(deleteBlob(1, 600)))
	if free := must(m.Free()); free != 1000 {
		t.Errorf("an empty store has %d bytes free", free)
	}
}
