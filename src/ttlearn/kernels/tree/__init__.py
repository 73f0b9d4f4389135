"""The forward pass, the backward pass and the AdamW step of a tensor tree, in float32."""
