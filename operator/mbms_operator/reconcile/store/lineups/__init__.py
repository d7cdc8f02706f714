"""Lineups."""
