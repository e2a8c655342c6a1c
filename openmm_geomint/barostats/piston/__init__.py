"""What the barostats share: the cell's components, their load, their mass and the push on them."""
