"""Tests of hypotheses: discovery, the search map and limits on the width."""
