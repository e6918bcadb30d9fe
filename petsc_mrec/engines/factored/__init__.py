"""The engines that give A⁻¹ in factored form (`linalg.factor`), for operators that hide no graph."""

from .from_entries import FromEntries
from .from_products import FromProducts

__all__ = ["FromEntries", "FromProducts"]
