"""The method `auto` under general constraints; docs/algorithm.md explains it."""
