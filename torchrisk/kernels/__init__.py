"""Turns a step that is written in torch, element by element, into a compiled loop over paths."""
