package blockstore

import (
	"slices"
	"testing"
)

func TestRecentLogSaysWhatItHasForgotten(t *testing.T) {
	var l recentLog
	const last = maxRecent + 1
	for stamp := int64(1); stamp <= last; stamp++ {
		l.add(Item{Key: Key{byte(-stamp)}, Stamp: stamp})
	}
	if keys, whole := l.since(last - 2); !whole || !slices.Equal(keys, []Key{{0}, {255}}) {
		t.Errorf("the last two changes are %v, %v", keys, whole)
	}
	for since, want := range map[int64]int{0: 0, maxRecent/2 - 1: 0, maxRecent / 2: 256} {
		if keys, whole := l.since(since); len(keys) != want || whole != (want > 0) {
			t.Errorf("since %d it has %d keys, and whole is %v", since, len(keys), whole)
		}
	}
}
