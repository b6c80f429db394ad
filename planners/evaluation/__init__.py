"""Run agents and measure them."""
