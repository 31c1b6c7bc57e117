"""The UFL side: what stands in the forms, and their derivatives."""
