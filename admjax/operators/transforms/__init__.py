"""Fast transforms as operators, and samples of them."""
