"""Recipes: the typed schema, layered YAML and key=value overrides."""
