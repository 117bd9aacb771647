"""Shapes of several patches. All patches share one box and one form, and each is a row of every batch."""
