"""The planners, one to a module, and the interface that they share."""
