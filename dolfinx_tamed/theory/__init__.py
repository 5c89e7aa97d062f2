"""The paper's assumptions, bounds and rates."""
