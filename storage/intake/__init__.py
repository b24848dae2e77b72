"""From a source's name to its snapshot in the workspace."""
