"""From a file, or a table in memory, to columns of cells. ``table`` has the table of formats."""
