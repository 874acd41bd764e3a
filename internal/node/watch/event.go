// Package watch is a stream of the changes below a folder, whichever machine made them.
// It compares what the search index had of each inode with what it has now, and does
// no work while nobody subscribes. It imports search, vfs and what is below them.
//
//	event.go         what a subscriber gets
//	subscription.go  one subscriber's queue
//	tree.go          the names that subscribers have been told of
//	pending.go       which changes are told when, and in which order
//	hub.go           following the volume while there are subscribers
package watch

import "time"

// Op is what an Event did.
type Op string

// The kinds of event. Applied in order to a listing of the folder, they give its present tree.
const (
	// Create is a new name. For a directory, a Create of all that is in it follows.
	Create Op = "create"
	// Save is new content, or another file that has taken the name.
	Save Op = "save"
	// Rename moves From, with all that is below it, and replaces any file at Path.
	Rename Op = "rename"
	// Delete is a name that has gone, with all that is still below it.
	Delete Op = "delete"
	// Attributes is a change of mode, owner, times or extended attributes.
	Attributes Op = "attributes"
	// Missed says that events were lost or are held up, so the folder has to be listed again. The stream goes on.
	Missed Op = "missed"
)

// Event is one change, or several to one file that were made close together. Its paths and its writer are outside text.
type Event struct {
	Op Op
	// Path and From are from the top of the volume. The path of Missed is the folder's.
	Path, From string
	Type       string    // as vfs.TypeName has it
	Writer     string    // the name of the member that made the change
	Local      bool      // that member is this one
	Time       time.Time // by the writer's clock
	Reason     string    // why events were Missed
}
