"""The commands of ``ttlearn``, one in each file."""
