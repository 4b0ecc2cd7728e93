"""The formulas that our fits and our PDFs share."""
