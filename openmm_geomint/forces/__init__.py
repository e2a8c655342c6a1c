"""Forces that bring the pressure right, and the checks for those that spoil it."""
