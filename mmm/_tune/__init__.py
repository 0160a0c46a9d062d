"""`mmm tune`: times every way to do some random products, and fits the planner's prices."""
