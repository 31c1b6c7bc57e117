"""From the user's arguments to a checked standard form, and that form in the solver's units."""
