"""Tiled Cholesky, preconditioned conjugate gradients, and the tensor-train sweeps."""
