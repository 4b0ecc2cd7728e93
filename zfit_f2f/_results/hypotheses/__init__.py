"""The results of hypothesis tests and searches."""
