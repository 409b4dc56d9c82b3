"""Internal: kernels, bandwidths, local polynomials and orthonormal bases."""
