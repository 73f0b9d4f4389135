"""What a run leaves behind: its folder, its MLflow record, and where it came from."""
