"""Forces that this package adds to a System, and checks of those that would spoil the pressure."""
