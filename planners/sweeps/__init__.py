"""Sweeps over weights and seeds."""
