"""The planners' compiled loops. Callers check their input and allocate; kernels only loop."""
