"""How far a point is from the optimum, whichever method found it."""
