"""Builders of models: grid worlds, and the built-in examples."""
