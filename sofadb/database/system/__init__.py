"""What the server keeps for itself: users, replication jobs, and leases."""
