"""Solvers of kernel MANDy: exact, iterative, greedy, sparse and on random kernels."""
