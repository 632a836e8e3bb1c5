"""Whose flows load a branch, and which zone pays for the redispatch."""
