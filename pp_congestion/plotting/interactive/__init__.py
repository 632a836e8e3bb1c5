"""The map to explore. Its views are plain data, and only ``figure`` needs plotly."""
