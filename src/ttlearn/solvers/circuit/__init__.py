"""A non-negative tree: its arrays, its passes, and its fit by expectation maximisation."""
