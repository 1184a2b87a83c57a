"""What kernels are made of: SIMD blocks, compilation and aligned arrays."""
