"""The UFL side: what stands in the forms, and their derivatives."""

from pde_models.forms.derivatives import Derivatives

__all__ = ["Derivatives"]
