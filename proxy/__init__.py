"""Agents fork, restore, retry and crash. Their tools still run once."""
