"""Numba code for Gram tiles and core contractions: arrays in, arrays out."""
