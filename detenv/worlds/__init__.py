"""Builders of models: grid worlds, Gymnasium's tabular envs, and the built-in examples."""
