"""The engines that give A⁻¹ in factored form (`graphs.factor`), for operators that hide no graph."""

from .from_entries import FromEntries, FromOracle
from .from_products import FromProducts

__all__ = ["FromEntries", "FromOracle", "FromProducts"]
