"""Expressions as flat arrays: reading them, and finding their structure."""
