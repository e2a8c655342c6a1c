"""The thermostats, one to a file, and where in the step they act."""
