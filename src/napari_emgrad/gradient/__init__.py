"""Gradient-domain filters."""
