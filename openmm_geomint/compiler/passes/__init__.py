"""The optimisers, each a function from statements to statements."""
