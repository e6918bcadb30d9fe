"""Distributed linear algebra that knows nothing of recovery."""
