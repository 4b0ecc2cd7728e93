"""From a request to the best count and background, through fits in the search's bins."""
