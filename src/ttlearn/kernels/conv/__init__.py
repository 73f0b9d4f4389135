"""The two passes and the Muon step of a convolutional network of cores."""
