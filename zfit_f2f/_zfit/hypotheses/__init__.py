"""Tests of hypotheses on a zfit loss: discovery, and limits on the width."""
