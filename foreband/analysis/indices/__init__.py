"""One index from many indicators."""
