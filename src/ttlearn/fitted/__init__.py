"""Fitted tensors: what an estimator learns. Each turns samples into outputs through its basis."""
