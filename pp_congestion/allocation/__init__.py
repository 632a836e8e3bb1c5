"""Who pays for a redispatch: its cost is split among the overloads, and each part among the payers."""
