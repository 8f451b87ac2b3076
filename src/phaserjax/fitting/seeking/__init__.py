"""The search that finds any model's numbers with no guess, from many seeds side by side."""
