"""What ties the steps of a period together: the energy of storage, and ramps."""
