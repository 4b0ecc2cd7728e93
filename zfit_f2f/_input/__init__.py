"""Reading and checking what users pass in. Nothing else looks at raw input."""
