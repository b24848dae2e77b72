"""SevenNet (Park et al. 2024), with its makers' weights, in batches and folded by symmetry."""
