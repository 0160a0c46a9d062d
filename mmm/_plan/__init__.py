"""From shapes, densities and a Policy to a Schedule, which holds no array."""
