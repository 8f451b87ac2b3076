"""Several processes: joined into one fit, or each with a share of a list of fits."""
