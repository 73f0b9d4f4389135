"""Finding the pictures of a set, their labels and their splits. Nothing here decodes a picture."""
