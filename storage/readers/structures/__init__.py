"""One module for each structure format, and the crystallography that they share."""
