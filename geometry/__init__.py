"""Manifolds: their metrics, charts and coordinates."""
