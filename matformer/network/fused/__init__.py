"""The fast path on a CPU: the same layer, with the work on edges in two fused kernels."""
