"""Hide from an observer who knows the policy. `game` states the maths, and `rounds` the method."""
