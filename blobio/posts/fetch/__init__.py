"""Downloading what a post names: one module for each protocol, loaded on use."""
