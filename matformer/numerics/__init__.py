"""Arrays, compiled kernels and the hardware that they run on."""
