"""Surveys with known answers."""
