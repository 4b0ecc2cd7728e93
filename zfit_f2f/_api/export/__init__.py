"""Results as tables for a paper and for HEPData."""
