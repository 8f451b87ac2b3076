"""A model as a Faust program, printed from the same traces as the C."""
