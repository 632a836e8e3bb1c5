"""The planner's studies: how much more fits, and what to build."""
