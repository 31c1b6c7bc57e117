"""From Functions and trajectories to pictures and files."""
