"""Stage 1: the user's trajectories are checked, smoothed, and their noise is measured."""
