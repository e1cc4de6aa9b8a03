"""The SciPy boundary and the driver: options, callbacks, stopping, history, the result."""
