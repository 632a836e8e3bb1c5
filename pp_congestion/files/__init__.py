"""People's files: grids and tables in, reports out."""
