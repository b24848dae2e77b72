"""From a library's scores to its ranking: duplicates, the hull, filters and the summary."""
