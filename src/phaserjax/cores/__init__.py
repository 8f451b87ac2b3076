"""One folder for each kind of pedal: its model, its sample step, its search and its Faust."""
