"""PyPSA networks: their tables from an object, a netCDF file or a CSV folder, and the net that stands for them."""
