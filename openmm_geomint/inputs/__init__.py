"""Reading and checking what the user hands in: quantities, counts and Systems."""
