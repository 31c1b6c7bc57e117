"""Piecewise-linear functions, their proximal maps, and line searches across their break points."""
