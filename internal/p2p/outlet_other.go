//go:build !linux && !darwin

package p2p

// limitUnsent does nothing, as the system has no such option.
func limitUnsent(any) {}
