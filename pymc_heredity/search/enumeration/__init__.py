"""Scoring every model."""
