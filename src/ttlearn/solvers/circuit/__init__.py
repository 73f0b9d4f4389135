"""A non-negative tree: its passes, its answers, and its fit by expectation maximisation."""
