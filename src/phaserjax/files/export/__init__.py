"""The export to Faust."""
