package mount

// Folders returns nothing, as Windows has no mount table that tells volumes from other disks.
func Folders() []string { return nil }
