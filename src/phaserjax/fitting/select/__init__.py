"""The one loop that chooses a model's structure. It knows no core, source or fault."""
