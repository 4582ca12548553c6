"""Findings: the reasons to doubt a result, as data, and their wording."""
