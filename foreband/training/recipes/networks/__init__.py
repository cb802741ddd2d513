"""The code that the recipes' neural models share: layers, an output head and a training loop."""
