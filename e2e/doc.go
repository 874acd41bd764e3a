// Package e2e tests the built binary as a user runs it, on real Linux mounts.
// Nodes listen on loopback only. The long acceptance runs need -tags long. It
// imports nothing of the project.
package e2e
