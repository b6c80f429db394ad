"""Stable-Baselines3 baselines."""
