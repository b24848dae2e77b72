"""Force fields of the NequIP family, Nequix and SevenNet, in batches and folded by symmetry."""
