"""Zone design, and the signals that an operator publishes for zones."""
