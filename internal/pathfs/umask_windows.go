package pathfs

import "io/fs"

// Umask is the usual one, as Windows has none.
const Umask fs.FileMode = 0o022
