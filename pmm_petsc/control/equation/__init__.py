"""The state equation: its blocks, its solvers and its gains."""
