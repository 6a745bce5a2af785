"""The Newton system that a round and a Gauss–Newton step share, solved in time linear in T."""
