"""From forms and Functions to matrices and local arrays."""
