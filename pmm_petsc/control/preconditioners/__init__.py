"""Preconditioners of the Newton system that are built on the state equation."""
