"""The Newton system: its Krylov solver and preconditioners."""
