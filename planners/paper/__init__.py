"""Reproduce Li, Kolmanovsky and Girard (arXiv 1908.07691): experiments, claims and figures."""
