"""A page that plays a model, and what all of the package's pages share."""
