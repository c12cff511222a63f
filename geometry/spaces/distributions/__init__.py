"""Families of probability distributions, with the Fisher–Rao metric."""
