"""`accelerate`, and the layers that it makes, which read their weights in place."""
