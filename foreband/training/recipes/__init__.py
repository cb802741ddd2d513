"""Recipes that are put together from parts, as a TOML file says. See docs/recipes.md."""
