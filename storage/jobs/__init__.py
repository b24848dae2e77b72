"""Running jobs on this machine's cores, with progress, and the proxies around them."""
