"""Workflows, and the branches that checkpoints, forks, restores and merges make of a run."""
