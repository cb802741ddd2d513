"""The types that cross the service's boundary: messages, settings, manifests and errors."""
