"""What a machine can deliver: variables with bounds, and how they become dose tables and a plan."""
