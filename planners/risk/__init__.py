"""Choose a route by the detection met in simulation. `survey` learns it, and `rounds` uses it."""
