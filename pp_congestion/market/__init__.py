"""Markets with nodal, uniform or zonal prices."""
