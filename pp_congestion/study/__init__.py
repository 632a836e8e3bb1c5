"""What all studies share: reading the net, checking with pandapower, summaries and stored results."""
