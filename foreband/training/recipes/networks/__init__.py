"""What the neural models share: layers, a head, and the training loop."""
