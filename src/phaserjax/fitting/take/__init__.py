"""Two recordings become one aligned take."""
