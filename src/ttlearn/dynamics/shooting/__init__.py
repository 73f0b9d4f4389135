"""Stage 4: a small system's law, by simulating pieces of the record (multiple shooting)."""
