"""Seeded control problems in random units, each judged by an independent answer in plain units."""
