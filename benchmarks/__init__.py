"""The measurements behind docs/performance.md. Run them with run/benchmark.py."""
