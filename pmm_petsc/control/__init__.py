"""The strategy for control problems: all of the solver that knows of a state equation."""
