"""Readers of users' files, one per format."""
