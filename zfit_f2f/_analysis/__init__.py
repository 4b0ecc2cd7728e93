"""Reading input, fitting and judging fits. It returns frozen results and draws nothing."""
