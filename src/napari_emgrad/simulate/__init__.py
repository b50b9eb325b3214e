"""Synthetic data for demos, tests and benchmarks."""
