"""From tables with an index to plain sequences of rows."""
