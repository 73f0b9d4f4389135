"""Solvers that sweep over the cores of a tensor train.

``loop.py`` has the one loop over a train's sites. Each method gives it stacks (``stacks.py``), a
local solver and a bond rule. ``rounds.py`` repeats the sweeps, and says when to stop.
"""
