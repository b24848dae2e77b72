"""Running jobs on this machine's cores, with progress."""
