"""When a control solve ends: the stopping test, the last check, and certificates."""
