"""Walking a model: finding its layers, and saying what was done to them."""
