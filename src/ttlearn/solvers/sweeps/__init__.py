"""Solvers that sweep over the cores of a tensor train: ARR and DMRG."""
