"""What `promote`, `demote` and `move` do at the API servers. Each cluster with its operator is called a site."""
