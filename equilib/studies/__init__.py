"""Comparing methods on problems, under one stopping rule."""
