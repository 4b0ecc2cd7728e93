"""What results are made of: estimates, printed tables, listings for pandas, and dictionaries."""
