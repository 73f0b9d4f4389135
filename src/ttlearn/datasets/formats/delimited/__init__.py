"""Tables as text: their encoding, their dialect, and their split into columns."""
