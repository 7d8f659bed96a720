"""The questions that users ask, each posed as a system for the sweep."""
