"""The engine of every study: a problem builder, two solvers and the lazy-limit loop. It never sees a net."""
