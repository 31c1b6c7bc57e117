"""The strategy for problems without a state equation."""
