"""How flows answer to injections and outages: one sparse factorisation, and rows on demand."""
