"""The only code that touches pandapower's internals: a net goes in, checked arrays come out."""
