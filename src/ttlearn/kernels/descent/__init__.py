"""What the kernels of trees and of convolutional networks share: losses, noise and AdamW."""
