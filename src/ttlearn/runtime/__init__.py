"""What every layer needs from the machine: memory, progress bars and safe files."""
