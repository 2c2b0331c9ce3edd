"""Starts, steps and stopping."""
