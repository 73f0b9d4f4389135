"""Tables as text: their encoding, layout, columns and cells."""
