"""The HTML page that a fit writes."""
