"""Runs a compiled program in a Context, and obeys the script between the steps."""
