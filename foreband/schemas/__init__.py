"""What crosses a boundary: messages, settings, manifests and errors."""
