"""Markets that limit the exchange between zones: by a flow-based domain, or by transfer capacities."""
