"""The default recipe: its features and networks, their training, and their merged graph.

Start at `default_recipe.fit`, which calls the other modules in order. docs/architecture.md
describes the model under "The default network".
"""
