"""The forward pass and the backward pass of a tensor tree, in float32."""
