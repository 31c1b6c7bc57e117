"""From the assembled model of each time step to that of all steps, and back."""
